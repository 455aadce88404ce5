"""PSS/E and PowerModels cases."""

import json
import re

import numpy as np
import powerio
import pytest
from pytest import approx
from support.grid_cases import FILES, assert_same_grid

from diffopf import DiffopfWarning, InputError, load_grid, solve

RAW = (FILES / "four_bus.raw").read_text()
THREE_BUS = FILES / "three_bus.m"


def converted(token):
    return powerio.emit(powerio.parse(THREE_BUS), token).text


def load_raw(tmp_path, text):
    (tmp_path / "case.raw").write_text(text)
    return load_grid(tmp_path / "case.raw", costs=[10, 30])


def load_json(tmp_path, document):
    (tmp_path / "case.json").write_text(json.dumps(document, sort_keys=True))
    return load_grid(tmp_path / "case.json")


def test_raw_has_no_costs():
    with pytest.raises(InputError, match=r"no generator costs.*2 generators.*costs="):
        load_grid(FILES / "four_bus.raw")


def test_raw_values(tmp_path):
    grid = load_raw(tmp_path, RAW)
    assert grid.buses.number.tolist() == [1, 2, 3, 4, 5]
    assert grid.load.tolist() == [0, 108, 0, 20, 0]
    # On the system base the winding pairs have x = 0.2, 0.16 and 0.24, so the star has 0.14, 0.06 and 0.1.
    reactance = [0.1, 0.2 * 1.05 * 1.1, 0.14 * 1.05, 0.06, 0.1]
    assert grid.branches.susceptance == approx(100 / np.array(reactance))
    assert np.degrees(grid.branches.shift) == approx([0, 3, 0, 0, 30])
    assert grid.branches.limit.tolist() == [60, 70, 80, 70, 30]
    out = solve(grid)
    assert out.dc_flow.tolist() == approx([30])
    assert out.generation.sum().item() == approx(108 + 20 + 2 + 5 * (30 / 500) ** 2)  # the last is I^2 R


@pytest.mark.parametrize("ending", ["0", " 0 / end of this section", "0 /End of Bus data"])
def test_raw_sections_need_no_comments(tmp_path, ending):
    assert_same_grid(load_raw(tmp_path, re.sub(r"(?m)^0 / END.*", ending, RAW)), load_raw(tmp_path, RAW))


@pytest.mark.parametrize("token", ["psse", "psse34", "psse35"])
def test_raw_revisions(tmp_path, token):
    expected = load_grid(THREE_BUS, costs=[10, 30])
    text = converted(token)
    for variant in (text, re.sub(r"(?m)^0 / END.*", "0", text)):
        out = solve(load_raw(tmp_path, variant))
        assert out.lmp.tolist() == approx(solve(expected).lmp.tolist())
        assert out.objective.item() == approx(solve(expected).objective.item())


def test_raw_winding_out_of_service(tmp_path):
    grid = load_raw(tmp_path, RAW.replace("'T3',1", "'T3',2"))
    assert grid.branches.in_service.tolist() == [True, True, True, False, True]


def with_record(section, record):
    return RAW.replace(f"BEGIN {section} DATA\n", f"BEGIN {section} DATA\n{record}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW.replace(" 33,", " 30,", 1), "revision is 30"),
        (RAW[: RAW.index("0 / END OF BRANCH")], "cut short"),
        (RAW.replace("0, 100.00", "1, 100.00"), "changes to another case"),
        (with_record("GENERATOR", "2,'9 ',50,0,99,-99,1.0"), "no maximum output"),
        (with_record("VSC DC LINE", "'V',1,0.7\n1,1,1,150,1\n2,2,1,-20,1"), "VSC DC LINE"),
        (with_record("INDUCTION MACHINE", "2,'1',1,1,2,1,1,1,1,1,10,0,1,5"), "INDUCTION MACHINE"),
    ],
    ids=["revision", "truncated", "changes", "short", "vsc", "machine"],
)
def test_raw_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_raw(tmp_path, text)


@pytest.mark.parametrize(
    ("section", "record", "message"),
    [("FACTS DEVICE", "'F',1,2,1,10", "FACTS"), ("IMPEDANCE CORRECTION", "1,0.9,1.1,1.1,1.3", "correction")],
)
def test_raw_warnings(tmp_path, section, record, message):
    with pytest.warns(DiffopfWarning, match=message):
        load_raw(tmp_path, with_record(section, record))


def test_raw_without_its_end_is_warned_of(tmp_path):
    with pytest.warns(DiffopfWarning, match="cut short"):
        load_raw(tmp_path, RAW[: RAW.index("0 / END OF AREA")])


@pytest.mark.parametrize(
    ("table", "column", "value"), [("load", "pd", "0.3"), ("branch", "br_x", None), ("gen", "pmax", np.nan)]
)
def test_powermodels_needs_numbers(tmp_path, table, column, value):
    document = json.loads(converted("powermodels-json"))
    document["gen"]["1"]["pmax"] = np.inf
    assert load_json(tmp_path, document).generators.p_max.tolist() == [np.inf, 150]
    document[table]["1"][column] = value
    with pytest.raises(InputError, match=f"{table} 1: {column} is"):
        load_json(tmp_path, document)


def test_powermodels_keeps_the_order_of_indices(tmp_path):
    document = json.loads(converted("powermodels-json"))
    assert_same_grid(load_json(tmp_path, document), load_grid(THREE_BUS))
    document["gen"] = {"9": document["gen"]["1"] | {"index": 9}, "10": document["gen"]["2"] | {"index": 10}}
    assert_same_grid(load_json(tmp_path, document), load_grid(THREE_BUS))


def test_powermodels_switches_and_statuses(tmp_path):
    document = json.loads(converted("powermodels-json"))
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


def test_powermodels_refusals(tmp_path):
    document = json.loads(converted("powermodels-json"))
    with pytest.raises(InputError, match="multinetwork"):
        load_json(tmp_path, {"multinetwork": True, "nw": {"1": document}})
    for key in ("model", "ncost", "cost"):
        del document["gen"]["2"][key]
    with pytest.raises(InputError, match="gencost row 2 is missing"):
        load_json(tmp_path, document)
