"""pandapower networks."""

import copy
import json
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support.grid_cases import FILES, assert_same_grid
from support.references import PANDAPOWER, load_noting, pandapower_file, solve_periods

from diffopf import DiffopfWarning, InputError, load_grid, solve


def load_json(tmp_path, document):
    return load_grid(pandapower_file(document, tmp_path))


def pandapower_with(table, column, value, case=None):
    mixed = json.loads((FILES / "pandapower.json").read_text())
    document = copy.deepcopy(PANDAPOWER[case]["document"]) if case else mixed
    frame = document["_object"].setdefault(table, dict(document["_object"]["line"]))
    content = json.loads(frame["_object"])
    if column not in content["columns"]:
        content["columns"].append(column)
        content["data"] = [[*row, None] for row in content["data"]]
    content["data"][0][content["columns"].index(column)] = value
    frame["_object"] = json.dumps(content)
    return document


@pytest.mark.parametrize("name", PANDAPOWER)
def test_agrees_with_rundcopp(tmp_path, name):
    case = PANDAPOWER[name]
    path = pandapower_file(case["document"], tmp_path) if "document" in case else FILES / "pandapower.json"
    grid, notes = load_noting(path)
    out = solve(grid)
    assert out.objective.item() == approx(case["objective"], rel=1e-7)
    assert out.flow[: len(case["flow"])].tolist() == approx(case["flow"], abs=1e-5)
    supplied = np.flatnonzero(grid.buses.in_service[: len(case["lmp"])])
    assert out.lmp[supplied].tolist() == approx(np.array(case["lmp"])[supplied], abs=1e-3)
    assert bool(notes) == (name in ("spur", "island", "storage"))


def test_bus_numbers_and_kinds(tmp_path):
    assert load_grid(FILES / "pandapower.json").buses.number.tolist() == [0, 1, 2, 7, 5, 9, 10, 11]
    assert load_json(tmp_path, PANDAPOWER["tap"]["document"]).generators.kind == ("gas", "ext_grid")


@pytest.mark.parametrize(("name", "buses"), [("spur", "3"), ("island", "3, 4")])
def test_unsupplied_buses_are_named(tmp_path, name, buses):
    _, notes = load_noting(pandapower_file(PANDAPOWER[name]["document"], tmp_path))
    assert f"no ext_grid or slack gen reaches bus {buses}," in notes
    assert "30 MW of load is left out" in notes


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("shunt", "step_dependency_table", True, "shunt 0: step_dependency_table is not modelled"),
        ("trafo", "tap_dependent_impedance", True, "trafo 0: tap_dependent_impedance is not modelled"),
        ("dcline", "p_mw", 0, "dcline 0 runs from from_bus"),
        ("gen", "max_pmw", 5, r"does not define are not used \(gen: max_pmw\)"),
    ],
)
def test_what_is_not_modelled_is_named(tmp_path, table, column, value, message):
    with pytest.warns(DiffopfWarning, match=message):
        load_json(tmp_path, pandapower_with(table, column, value))


def test_no_parallel_circuit_is_no_line(tmp_path):
    grid = load_json(tmp_path, pandapower_with("line", "parallel", 0, "tap"))
    assert grid.branches.in_service.tolist() == [False, True, True]


def test_controllable_storage_is_a_store(tmp_path):
    grid, notes = load_noting(pandapower_file(PANDAPOWER["storage"]["document"], tmp_path))
    expected = {"bus": 2, "power": 20, "charge_power": 15, "energy": 40, "min_energy": 4}
    expected |= {"initial_energy": 10, "charge_cost": -3, "discharge_cost": 3}
    assert {key: getattr(grid.storage, key).item() for key in expected} == expected
    assert grid.generators.p_max.tolist() == [200, 200, 20]
    assert grid.timeline.arguments["p_max"].tolist() == [[200, 200, 0]]
    assert "--periods all" in notes
    # Over two hours its 6 MWh, at 3 $/MWh, replace power at 50; then it is empty.
    without = PANDAPOWER["spur"]["objective"]
    out = solve_periods(grid, load=np.tile(grid.load, (2, 1)))
    assert out.objective.item() == approx(2 * without - 6 * (50 - 3))


@pytest.mark.parametrize(("column", "value"), [("max_e_mwh", None), ("min_p_mw", 5), ("min_e_mwh", 50)])
def test_storage_that_cannot_be_a_store_stays_a_generator(tmp_path, column, value):
    with pytest.warns(DiffopfWarning, match="storage 0 has no limit on its energy in any period"):
        grid = load_json(tmp_path, pandapower_with("storage", column, value, "storage"))
    assert grid.storage is None
    assert grid.generators.in_service.tolist() == [True] * 3


def test_a_live_network_reads_as_its_file():
    """pandapower cannot be installed beside PyPSA. Its network is a dict of data frames, by this name."""
    net = type("pandapowerNet", (dict,), {})()
    for name, value in json.loads((FILES / "pandapower.json").read_text())["_object"].items():
        is_frame = isinstance(value, dict) and "_object" in value
        net[name] = pd.DataFrame(**json.loads(value["_object"])) if is_frame else value
    net["controller"] = pd.DataFrame({"object": [object()], "in_service": [True]})
    before = net["trafo"].copy()
    grid, notes = load_noting(net)
    assert_same_grid(grid, load_grid(FILES / "pandapower.json"))
    assert notes == "the table controller is not used"
    assert net["trafo"].equals(before)


def test_a_module_that_a_file_names_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_file.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads((FILES / "pandapower.json").read_text())
    document["_object"]["extra"] = {"_module": "named_in_file", "_class": "Thing", "_object": "{}"}
    assert len(load_noting(pandapower_file(document, tmp_path))[0].buses.number) == 8
    assert "named_in_file" not in sys.modules


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("tcsc", "in_service", True, "table tcsc"),
        ("trafo", "tap_dependency_table", True, "tabular"),
        ("trafo", "tap2_pos", 3, "second tap changer"),
        ("trafo3w", "tap_at_star_point", True, "trafo3w 0"),
        ("poly_cost", "et", "sgen", None),
        ("pwl_cost", "points", [[0, 5, 1], [6, 9, 2]], "each segment must start"),
        ("line", "x_ohm_per_km", None, "line 0: x_ohm_per_km is missing"),
        ("ward", "bus", 99, "export the network again"),
    ],
)
def test_pandapower_refusals_and_warnings(tmp_path, table, column, value, message):
    expected = (
        pytest.raises(InputError, match=message)
        if message
        else pytest.warns(DiffopfWarning, match="ext_grid 0")
    )
    with expected:
        load_json(tmp_path, pandapower_with(table, column, value))


def test_pandapower_ratings_hold_without_a_loading_limit(tmp_path):
    text = (FILES / "pandapower.json").read_text().replace("max_loading_percent", "description")
    with pytest.warns(DiffopfWarning, match="no max_loading_percent"):
        grid = load_json(tmp_path, json.loads(text))
    assert grid.branches.limit[1] == approx(0.3 * 110 * 3**0.5)
