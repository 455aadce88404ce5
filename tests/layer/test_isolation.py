"""A layer, its inputs and its results do not reach into one another, and stored layers open."""

import copy
import pickle
from dataclasses import fields
from itertools import combinations

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS
from support.secure_cases import assert_matches_oracle, random_day, random_hour
from support.stored import FORMATS

import diffopf


def test_edits_of_a_grid_count_before_a_layer_is_made_and_not_after():
    case = random_hour(0)
    first, expected, limit = case.layer(), case.expected, case.grid.branches.limit.copy()
    case.grid.branches.limit[:] *= 0.7
    case.grid.branches.susceptance[0] *= 2
    case.grid.generators.cost.linear[1] += 3
    case.grid.buses.load[2] += 5
    old, new = first(**case.call), case.layer()(**case.call)
    assert_matches_oracle(old, case)
    assert_allclose(old.grid.branches.limit, limit)
    edited = case.given()
    assert_matches_oracle(new, edited)
    assert_allclose(new.grid.branches.limit, 0.7 * limit)
    assert edited.expected.objective > expected.objective + 1
    with pytest.raises(ValueError, match="read-only"):
        first.grid.branches.limit[:] *= 0.7


def test_later_edits_of_a_days_options_reach_neither_the_layer_nor_its_copies():
    case = random_day("outages", 0)
    case.options["period_hours"] = np.ones(4)
    layer, _ = case.layer(), case.expected
    case.options["storage"].energy[:] = 1
    case.options["outages"][:] = False
    case.options["period_hours"][:] = 2
    case.grid.generators.ramp_up[:] = 1
    for other in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_matches_oracle(other(**case.call), case)


def test_a_result_keeps_the_prices_of_the_farms_that_it_was_solved_with():
    case = random_hour(0)
    layer = case.layer()
    out = layer(**case.call)
    cost = out.realized_cost([1.0, 2.0])
    case.farms.tier_price[:] *= 2
    assert out.realized_cost([1.0, 2.0]) == cost
    assert_matches_oracle(layer(**case.call), case)


def tensors_of(out):
    found = {f.name: getattr(out, f.name) for f in fields(out)} | {
        f"input {k}": v for k, v in out.inputs.items()
    }
    found |= {} if out.outages is None else out.outages._asdict()
    return {name: value for name, value in found.items() if isinstance(value, torch.Tensor) and value.numel()}


@pytest.mark.parametrize(("backend", "is_day"), [*((b, False) for b in BACKENDS), ("auto", True)])
@pytest.mark.parametrize("with_graph", [False, True])
def test_results_alias_neither_inputs_nor_each_other(backend, is_day, with_graph):
    case = random_day("quantities", 0) if is_day else random_hour(0, secure=True).given(price=[50.0, 55.0])
    given = {name: leaf.requires_grad_(with_graph) for name, leaf in case.leaves().items()}
    layer, actual = case.layer(backend), case.call["scenarios"][0] / 2
    out = layer(**given)
    cost, results = out.realized_cost(actual).item(), tensors_of(out)
    everything = results | {f"given {name}": value for name, value in given.items()}
    for (a, first), (b, second) in combinations(everything.items(), 2):
        assert first.untyped_storage().data_ptr() != second.untyped_storage().data_ptr(), (a, b)
    with torch.no_grad():
        for name, value in everything.items():
            if name != "status":
                value.mul_(2)
    assert out.realized_cost(actual).item() == cost
    assert_matches_oracle(layer(**case.call), case)


@pytest.mark.parametrize("name", ["hour", "day"])
def test_layers_pickled_in_format_2_give_their_answers(name):
    saved = torch.load(FORMATS / "layer-v2.pt", weights_only=False)
    layer = saved["model"][name]
    out = layer(**saved["calls"][name])
    assert layer.outages.sum() == 8 and layer.smoothing == 0.25 and layer.farms.name == ("farm 1", "farm 2")
    for field, expected in saved["answers"][name].items():
        assert_allclose(getattr(out, field), expected, atol=1e-4)
    assert layer(**saved["calls"][name] | {"load": 9 * saved["calls"][name]["load"]}).shed.sum() > 0


def test_a_layer_from_a_newer_format_is_refused():
    layer = random_hour(0).layer()
    with pytest.raises(diffopf.InputError, match="format 99, by a newer diffopf"):
        copy.copy(layer).__setstate__(layer.__getstate__() | {"_version_of_pickle": 99})
