"""PowerModels JSON."""

import json

import numpy as np
import powerio
import pytest
from pytest import approx
from support.grid_cases import FILES, assert_same_grid

from diffopf import DiffopfWarning, InputError, load_grid

THREE_BUS = FILES / "three_bus.m"


@pytest.fixture
def document():
    return json.loads(powerio.emit(powerio.parse(THREE_BUS), "powermodels-json").text)


def load_json(tmp_path, document):
    (tmp_path / "case.json").write_text(json.dumps(document, sort_keys=True))
    return load_grid(tmp_path / "case.json")


@pytest.mark.parametrize(
    ("table", "column", "value"), [("load", "pd", "0.3"), ("branch", "br_x", None), ("gen", "pmax", np.nan)]
)
def test_needs_numbers(tmp_path, document, table, column, value):
    document["gen"]["1"]["pmax"] = np.inf
    assert load_json(tmp_path, document).generators.p_max.tolist() == [np.inf, 150]
    document[table]["1"][column] = value
    with pytest.raises(InputError, match=f"{table} 1: {column} is"):
        load_json(tmp_path, document)


def test_keeps_the_order_of_indices(tmp_path, document):
    assert_same_grid(load_json(tmp_path, document), load_grid(THREE_BUS))
    document["gen"] = {"9": document["gen"]["1"] | {"index": 9}, "10": document["gen"]["2"] | {"index": 10}}
    assert_same_grid(load_json(tmp_path, document), load_grid(THREE_BUS))


def test_switches_and_statuses(tmp_path, document):
    document["load"]["1"]["status"] = 0
    document["switch"] = {
        str(index): {
            "index": index,
            "f_bus": 10,
            "t_bus": 20,
            "state": state,
            "status": status,
            "thermal_rating": 2,
        }
        for index, state, status in [(9, 1, 1), (10, 0, 1), (11, 1, 0)]
    }
    grid = load_json(tmp_path, document)
    assert grid.load.tolist() == approx([0, 0, 120])
    assert grid.branches.in_service[3:].tolist() == [True, False, False]
    assert (grid.branches.susceptance[3], grid.branches.limit[3]) == (np.inf, 200)


def test_refusals(tmp_path, document):
    with pytest.raises(InputError, match="multinetwork"):
        load_json(tmp_path, {"multinetwork": True, "nw": {"1": document}})
    for key in ("model", "ncost", "cost"):
        del document["gen"]["2"][key]
    with pytest.raises(InputError, match="gencost row 2 is missing"):
        load_json(tmp_path, document)


def test_a_cost_of_the_wrong_length_is_refused(tmp_path, document):
    document["gen"]["2"]["ncost"] = 2
    with pytest.raises(InputError, match="gen 2: ncost calls for 2 numbers, but cost holds 3"):
        load_json(tmp_path, document)


def test_one_missing_angle_limit_is_no_limit(tmp_path, document):
    document["branch"]["1"]["angmax"] = 0.5
    del document["branch"]["1"]["angmin"]
    branches = load_json(tmp_path, document).branches
    assert [branches.angle_min[0], branches.angle_max[0]] == approx([-np.inf, 0.5])


@pytest.mark.parametrize(("per_unit", "megawatts"), [(True, 100), (False, 1)])
def test_dc_lines_are_bounded_at_both_ends(tmp_path, document, per_unit, megawatts):
    bounds = {"pminf": 1, "pmaxf": 9, "pmint": -3, "pmaxt": 7, "mp_pmin": 0, "mp_pmax": 99}
    line = {"index": 1, "f_bus": 10, "t_bus": 30, "br_status": 1, "loss0": 1, "loss1": 0.2}
    lines = load_json(tmp_path, document | {"per_unit": per_unit, "dcline": {"1": line | bounds}}).dc_lines
    # Of 5 units sent, 1 + 0.2 * 5 are lost and 3 arrive.
    assert [*lines.p_min, *lines.p_max, *lines.loss_fixed] == approx([megawatts, 5 * megawatts, megawatts])


def test_ramps_emergency_ratings_and_fuels(tmp_path, document):
    document["gen"]["2"] |= {"ramp_30": 0.2, "fuel": "coal"}
    document["branch"]["3"]["rate_c"] = 0.75
    grid = load_json(tmp_path, document)
    assert grid.generators.ramp_up.tolist() == grid.generators.ramp_down.tolist() == [np.inf, 40]
    assert grid.generators.kind == ("unknown", "coal")
    np.testing.assert_equal(grid.branches.emergency_limit, [np.nan, np.nan, 75])
    del document["gen"]["2"]["fuel"]
    document["genfuel"] = {"2": {"index": 2, "col_1": "ng"}, "1": {"index": 1, "col_1": "wind"}}
    assert load_json(tmp_path, document).generators.kind == ("wind", "ng")


def test_storage(tmp_path, document):
    store = {"storage_bus": 20, "status": 1, "energy": 0.2, "energy_rating": 1, "charge_rating": 0.5}
    store |= {"discharge_rating": 0.7, "charge_efficiency": 0.8, "discharge_efficiency": 0.9}
    changes = {9: {"thermal_rating": 0.6}, 10: {"status": 0}, 11: {"storage_bus": 30}}
    document["storage"] = {str(index): store | {"index": index} | more for index, more in changes.items()}
    storage = load_json(tmp_path, document).storage
    assert storage.bus.tolist() == [20, 30]
    assert [*storage.power, *storage.charge_power] == approx([60, 70, 50, 50])
    assert [*storage.energy, *storage.initial_energy] == approx([100, 100, 20, 20])
    assert [storage.charge_efficiency[0], storage.discharge_efficiency[0]] == [0.8, 0.9]
    with pytest.warns(DiffopfWarning) as caught:
        load_json(tmp_path, document | {"time_elapsed": 0.25})
    assert "period_hours=0.25" in str(caught[0].message)
    document["storage"]["11"] |= {"energy_rating": float("inf"), "charge_rating": float("inf")}
    storage = load_json(tmp_path, document).storage
    assert [storage.energy[1], storage.charge_power[1]] == [float("inf")] * 2


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [("branch", "c_rating_a", 0.3), ("load", "dispatchable", True), ("gen", "co2", [1])],
)
def test_other_keys_are_named(tmp_path, document, table, key, value):
    document[table]["2"][key] = value
    with pytest.warns(DiffopfWarning, match=f"{table} 2: '{key}' is not modelled"):
        load_json(tmp_path, document)


def test_other_tables_are_named_unless_they_hold_only_labels(tmp_path, document):
    document["bus"]["10"] |= {"owner": "north", "spare": 0}
    document |= {"gentype": {"1": {"index": 1, "col_1": "ST"}}, "ne_branch": {}, "multinetwork": False}
    assert_same_grid(load_json(tmp_path, document), load_grid(THREE_BUS))
    with pytest.warns(DiffopfWarning, match="'ne_gen' is unknown"):
        load_json(tmp_path, document | {"ne_gen": {"1": {"pmax": 1}}})
    with pytest.raises(InputError, match="DC grid"):
        load_json(tmp_path, document | {"busdc": {"1": {"busdc_i": 1}}})
