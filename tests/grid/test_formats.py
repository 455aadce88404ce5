"""PSS/E, PowerModels, pandapower and PyPSA cases.

fixtures/grids/pandapower.json (less its empty tables and dtypes) was exported by pandapower 3.5.6, and
fixtures/grids/pypsa by PyPSA 1.2.4. The figures they are held to are those of the two tools' own DC-OPF.
"""

import json
import re
import shutil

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


def pandapower_with(table, column, value):
    document = json.loads((FILES / "pandapower.json").read_text())
    frame = document["_object"].setdefault(table, dict(document["_object"]["line"]))
    content = json.loads(frame["_object"])
    if column not in content["columns"]:
        content["columns"].append(column)
        content["data"] = [[*row, None] for row in content["data"]]
    content["data"][0][content["columns"].index(column)] = value
    frame["_object"] = json.dumps(content)
    return document


def test_pandapower_agrees_with_its_own_opf():
    out = solve(load_grid(FILES / "pandapower.json"))
    assert out.grid.buses.number.tolist() == [0, 1, 2, 7, 5, 9, 10, 11]
    assert out.objective.item() == approx(2166.8596, abs=1e-2)
    assert out.flow[:6].tolist() == approx([41.1535, -18.0299, 46.2473, 0.0, -5.7535, 15.2417], abs=1e-3)
    assert out.lmp[:7].tolist() == approx([10.0, 76.4423, 35.0, 58.5993, 35.0, 41.7402, 42.5204], abs=1e-3)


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
    text = (FILES / "pandapower.json").read_text().replace("max_loading_percent", "remark")
    with pytest.warns(DiffopfWarning, match="no max_loading_percent"):
        grid = load_json(tmp_path, json.loads(text))
    assert grid.branches.limit[1] == approx(0.3 * 110 * 3**0.5)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES / "pypsa", tmp_path / "network")


def set_column(path, column, value):
    header, first, *rest = path.read_text().splitlines()
    header = header.replace(f",{column},", ",unused,")
    path.write_text("\n".join([f"{header},{column}", f"{first},{value}", *(f"{line}," for line in rest)]))


def test_pypsa_agrees_with_its_own_opf():
    out = solve(load_grid(FILES / "pypsa"))
    assert out.grid.buses.number.tolist() == [1, 2, 3, 4, 5]
    assert out.objective.item() == approx(3930.7757, abs=1e-3)
    assert out.flow.tolist() == approx([21, 17.0499, 36.6112, 6.0499, 3.9501], abs=1e-3)
    assert out.lmp.tolist() == approx([10, 55.1163, 30, 60, 37.4288], abs=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_pypsa_encodings(folder, encoding):
    for path in folder.iterdir():
        path.write_text(re.sub(r"\by\b", "Köln", path.read_text()), encoding=encoding, newline="\r\n")
    assert_same_grid(load_grid(folder), load_grid(FILES / "pypsa"))


def test_pypsa_column_order_and_case(folder):
    lines = [line.split(",")[::-1] for line in (folder / "generators.csv").read_text().splitlines()]
    lines[0] = [column.replace("_", " ").title() for column in lines[0]]
    (folder / "generators.csv").write_text("\n \n".join(map(",".join, lines)))
    assert_same_grid(load_grid(folder), load_grid(FILES / "pypsa"))


def test_pypsa_without_costs(folder):
    path = folder / "generators.csv"
    path.write_text(path.read_text().replace("marginal_cost", "remark"))
    (folder / "links.csv").unlink()
    with pytest.raises(InputError, match="no generator costs"):
        load_grid(folder)
    assert_same_grid(
        load_grid(folder, costs=[10, 30, 5, 60, 15]).generators, load_grid(FILES / "pypsa").generators
    )


def test_pypsa_inactive_line(folder):
    set_column(folder / "lines.csv", "active", "False")
    assert load_grid(folder).branches.in_service.tolist() == [False, True, True, True, True]


def test_pypsa_keeps_whole_numbers_as_bus_numbers(folder):
    numbers = {"a": "7", "b": "0", "c": "300", "d": "4", "e": "5"}
    for name in ("buses", "lines", "transformers", "links", "generators", "loads"):
        header, body = (folder / f"{name}.csv").read_text().split("\n", 1)
        body = re.sub(r"\b[a-e]\b", lambda match: numbers[match[0]], body)
        (folder / f"{name}.csv").write_text(f"{header}\n{body}")
    out = solve(load_grid(folder))
    assert out.grid.buses.number.tolist() == [7, 0, 300, 4, 5]
    assert out.objective.item() == approx(3930.7757, abs=1e-3)


def test_pypsa_reads_the_first_snapshot(folder):
    (folder / "snapshots.csv").write_text(",snapshot\n0,a\n1,b\n")
    (folder / "loads-p_set.csv").write_text(",y\n0,41\n1,42\n")
    with pytest.warns(DiffopfWarning, match="first of 2 snapshots"):
        assert load_grid(folder).load[3] == 41


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("generators", "p_nom_extendable", "True", "not expanded.*g1"),
        ("generators", "committable", "True", "taken as on"),
        ("generators", "p_set", "5", "p_set"),
        ("generators", "e_sum_max", "5", "limits on energy"),
        ("lines", "s_nom", "0", "capacity of 0"),
    ],
)
def test_pypsa_warnings(folder, table, column, value, message):
    set_column(folder / f"{table}.csv", column, value)
    with pytest.warns(DiffopfWarning, match=message):
        load_grid(folder)


@pytest.mark.parametrize(("name", "message"), [("stores", "held idle"), ("global_constraints", "global")])
def test_pypsa_unmodelled_tables(folder, name, message):
    (folder / f"{name}.csv").write_text("name,bus\none,a\n")
    with pytest.warns(DiffopfWarning, match=message):
        load_grid(folder)


def test_pypsa_refusals(folder, tmp_path):
    with pytest.raises(InputError, match=r"no buses\.csv"):
        load_grid(tmp_path)
    (folder / "lines.csv").write_text("name,bus0,bus1,type,s_nom\nab,a,b,Al/St 240/40,10\n")
    with pytest.raises(InputError, match="calculate_dependent_values"):
        load_grid(folder)
    set_column(folder / "links.csv", "bus2", "b")
    with pytest.raises(InputError, match="more than two buses"):
        load_grid(folder)
    (folder / "loads.csv").write_text("name;bus;p_set\nx;c;1,5\n")
    with pytest.raises(InputError, match=r"loads\.csv is not a comma-separated"):
        load_grid(folder)
