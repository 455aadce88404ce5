"""Programs written against 0.1.0 keep working, and the layers that it pickled open."""

import json

import pytest
import torch
from numpy.testing import assert_allclose
from support.stored import FORMATS
from support.surface import surface

RELEASED = json.loads((FORMATS / "surface-0.1.0.json").read_text())


def breaks(released, current):
    """The parameters that a call written against ``released`` could not rely on in ``current``."""
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(current)}
    for position, (name, kind, default) in enumerate(released):
        at, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind == "POSITIONAL_OR_KEYWORD" and at != position
        if new_kind != kind or moved or default not in (None, new_default):
            yield name
    yield from (name for name, (_, kind, default) in now.items() if default is None and "VAR" not in kind)


def test_the_comparison_notices_breaks():
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert not list(breaks(old, [["a", "POSITIONAL_OR_KEYWORD", "None"], ["c", "KEYWORD_ONLY", "0"], old[1]]))
    assert list(breaks(old, [["c", "POSITIONAL_OR_KEYWORD", None], old[0], ["b", "KEYWORD_ONLY", "2"]])) == [
        *"abc"
    ]


def test_every_released_name_signature_and_flag_stands():
    current = surface()
    assert not RELEASED.keys() - current.keys()
    broken = {name: list(breaks(old, current[name])) for name, old in RELEASED.items() if old}
    assert not {name: parameters for name, parameters in broken.items() if parameters}


@pytest.mark.parametrize("backend", ["auto", "torch", "cvxpy"])
def test_a_model_saved_by_the_release_gives_its_answers(backend):
    saved = torch.load(FORMATS / "layer-v1.pt", weights_only=False)
    layer = saved["model"][backend]
    out = layer(saved["scenarios"], load=saved["load"])
    assert (layer.backend, layer.farms.name) == (backend, ("a", "b", "c"))
    for name, expected in saved["answers"][backend].items():
        assert_allclose(getattr(out, name), expected, atol=1e-6)
    if backend == "auto":  # it sheds, and reports a failure as a status
        assert layer(saved["scenarios"], load=3 * saved["load"]).shed.sum() > 0
        assert not layer(saved["scenarios"], load=-saved["load"]).ok
