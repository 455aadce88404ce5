"""PyPSA networks."""

import re
import shutil

import pytest
from pytest import approx
from support.grid_cases import FILES, assert_same_grid

from diffopf import DiffopfWarning, InputError, load_grid, solve


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES / "pypsa", tmp_path / "network")


def set_column(path, column, value):
    header, first, *rest = path.read_text().splitlines()
    header = header.replace(f",{column},", ",weight,")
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
    path.write_text(path.read_text().replace("marginal_cost", "capital_cost"))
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
    with pytest.raises(InputError, match="follows from a type"):
        load_grid(folder)
    set_column(folder / "links.csv", "bus2", "b")
    with pytest.raises(InputError, match="more than two buses"):
        load_grid(folder)
    (folder / "loads.csv").write_text("name;bus;p_set\nx;c;1,5\n")
    with pytest.raises(InputError, match=r"loads\.csv is not a comma-separated"):
        load_grid(folder)
