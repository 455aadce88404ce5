"""Programs written against the releases keep working, and the layers and results that they pickled open."""

import json

import pytest
import torch
from numpy.testing import assert_allclose
from support.stored import FORMATS
from support.surface import surface

import diffopf

# Two releases bore the number 0.1.0. The second added days, outages and redispatch.
SURFACES = ["surface-0.1.0.json", "surface-0.1.0-days.json"]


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


@pytest.mark.parametrize("release", SURFACES)
def test_every_released_name_signature_and_flag_stands(release):
    released, current = json.loads((FORMATS / release).read_text()), surface()
    assert not released.keys() - current.keys()
    broken = {name: list(breaks(old, current[name])) for name, old in released.items() if old}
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


def test_results_saved_by_the_release_open_whole():
    """A secure day with a store, and its redispatch."""
    saved = torch.load(FORMATS / "results-v1.pt", weights_only=False)
    plan, real, actual = saved["plan"], saved["real"], saved["actual"]
    for part, result in {"plan": plan, "real": real, "outages": plan.outages}.items():
        for name, expected in saved["fields"][part].items():
            assert_allclose(getattr(result, name), expected, err_msg=f"{part}.{name}")
    assert isinstance(plan, diffopf.Dispatch) and plan.ok and real.ok
    assert "3 periods" in repr(plan) and "4,468.25 $" in repr(real)
    assert_allclose(plan.realized_cost(actual), saved["realized_cost"])
    assert plan.to_frames().keys() >= set(saved["tables"])

    terms = {"reach": 10.0, "up_premium": 5.0, "down_premium": 2.0, "shed_price": 500.0}
    again = diffopf.RedispatchLayer(plan.grid, plan.farms, **terms)(plan, actual)
    assert type(again) is type(real)
    assert_allclose(again.objective, real.objective, rtol=1e-6)


def test_layers_and_a_plan_saved_with_reserves_give_their_answers():
    """Version 4 of a pickled layer, and version 3 of a redispatch layer."""
    saved = torch.load(FORMATS / "layer-v4.pt", weights_only=False)
    scenarios, actual = saved["scenarios"], saved["actual"]
    costs = [
        saved["real time"](saved["hour"](scenarios), actual).objective,
        saved["two stages"](scenarios, beta=0.7, mean_weight=0.5).objective,
        saved["plan"].realized_cost(actual),
    ]
    assert_allclose(costs, saved["costs"], rtol=1e-7)
