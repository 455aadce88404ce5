"""PyPSA networks."""

import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support.grid_cases import FILES, assert_same_grid
from support.references import PYPSA, load_noting, pypsa_folder

from diffopf import DiffopfWarning, InputError, load_grid, solve
from diffopf.grid.formats.pypsa import branches
from diffopf.grid.formats.pypsa.table import COMPONENTS, DEFAULTS, is_inert


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES / "pypsa", tmp_path / "network")


def set_column(path, column, value):
    header, first, *rest = path.read_text().splitlines()
    header = header.replace(f",{column},", ",weight,")
    path.write_text("\n".join([f"{header},{column}", f"{first},{value}", *(f"{line}," for line in rest)]))


@pytest.mark.parametrize("name", [name for name, case in PYPSA.items() if len(case["flow"]) == 1])
def test_agrees_with_optimize(tmp_path, name):
    case = PYPSA[name]
    grid, notes = load_noting(pypsa_folder(name, tmp_path) if "files" in case else FILES / "pypsa")
    out = solve(grid)
    assert out.objective.item() == approx(case["objective"], rel=1e-7)
    assert out.flow.tolist() == approx(case["flow"][0], abs=1e-4)
    is_blocked = name in ("no-rating", "no-share-of-rating")
    assert is_blocked or out.lmp.tolist() == approx(case["lmp"][0], abs=1e-3)  # else they are not unique
    assert ("allows no flow" in notes) == is_blocked
    assert bool(notes) == (is_blocked or name == "set-capacity")
    assert grid.timeline is None


@pytest.mark.parametrize("component", COMPONENTS)
def test_every_attribute_of_pypsa_is_known_with_its_default(component):
    path = Path(find_spec("pypsa").origin).parent / "data" / "component_attrs" / f"{component}.csv"
    attributes = pd.read_csv(path, index_col=0, keep_default_na=False)
    assert {key for key in attributes.index if not is_inert(component, key)} == set(DEFAULTS[component])
    for key, default in DEFAULTS[component].items():
        stated = attributes.default[key]
        if isinstance(default, float):
            assert default == approx(float(stated.replace("n/a", "nan")), nan_ok=True), key
        else:
            assert str(default) == stated.replace("n/a", ""), key


def test_types_without_pypsa(tmp_path, monkeypatch):
    monkeypatch.setattr(branches, "find_spec", lambda name: None)
    with pytest.warns(DiffopfWarning, match=r"stored x is used in place of the type.*\(ac\); pip install"):
        assert solve(load_grid(pypsa_folder("type-overrides-x", tmp_path))).objective.item() == approx(2400)
    with pytest.raises(InputError, match=r"ac: the reactance follows from a type.*diffopf\[pypsa\]"):
        load_grid(pypsa_folder("parallel-type", tmp_path))
    out = solve(load_grid(pypsa_folder("own-type", tmp_path)))
    assert out.objective.item() == approx(PYPSA["own-type"]["objective"])


def test_lines_that_are_yet_to_be_rated_have_no_limit(folder):
    (folder / "lines.csv").write_text("name,bus0,bus1,x\nab,a,b,10\nbc,b,c,20\n")
    grid, notes = load_noting(folder)
    assert grid.branches.limit.tolist() == [np.inf, np.inf, 50, 40]
    assert "read as no limit" in notes
    (folder / "lines.csv").write_text(
        "name,bus0,bus1,x,s_nom,s_nom_extendable\nab,a,b,10,0,1\nbc,b,c,20,9,1\n"
    )
    assert load_noting(folder)[0].branches.limit[:2].tolist() == [np.inf, 9]
    set_column(folder / "network.csv", "_objective", "5.0")  # optimized, and neither line was built
    assert load_noting(folder)[0].branches.limit[:2].tolist() == [0, 0]


def test_a_shunt_has_a_sign(folder):
    (folder / "shunt_impedances.csv").write_text("name,bus,g,sign\ns,e,0.001,\nt,a,0.0001,1\n")
    with pytest.warns(DiffopfWarning, match="its optimize leaves them out"):
        assert load_grid(folder).buses.shunt == approx([-4.84, 0, 0, 0, 12.1])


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
    assert out.objective.item() == approx(PYPSA["mixed"]["objective"])


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("generators", "p_nom_extendable", "True", "not expanded.*g1"),
        ("generators", "committable", "True", "taken as on"),
        ("generators", "p_set", "5", "p_set"),
        ("generators", "e_sum_max", "5", r"one period leaves out the limits on sums.*\(energy of g1\)"),
        ("generators", "maintainable", "True", "maintainable: g1"),
        ("generators", "p_nom_maximum", "5", r"does not define.*generators: p_nom_maximum"),
        ("links", "ramp_limit_up", "-0.1", r"negative ramp_limit_up.*\(l\)"),
        ("links", "delay", "2", "links.delay: l"),
        ("lines", "v_ang_min", "-5", "v_ang_min: ab"),
        ("transformers", "phase_shift_max", "10", "not optimized.*phase_shift_max: t"),
        ("buses", "carrier", "low voltage", "carrier low voltage are taken as AC"),
    ],
)
def test_pypsa_warnings(folder, table, column, value, message):
    set_column(folder / f"{table}.csv", column, value)
    with pytest.warns(DiffopfWarning, match=message):
        load_grid(folder)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("global_constraints", "global"),
        ("generators-marginal_cost-pw", "marginal_cost-pw.csv is not used"),
        ("generators-p_maximum", "p_maximum.csv is not used"),
    ],
)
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


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("generators", "p_nom", "much", "g1: p_nom is 'much'"),
        ("generators", "committable", "maybe", "g1: committable is 'maybe'"),
        ("lines", "s_max_pu", "-1", r"negative \(ab\)"),
        ("lines", "v_ang_max", "-1", "v_ang_max is negative"),
        ("transformers", "s_nom", "0", "base of its x"),
        ("snapshots", "period", "2030", "investment periods"),
    ],
)
def test_bad_values_are_named(folder, table, column, value, message):
    set_column(folder / f"{table}.csv", column, value)
    with pytest.raises(InputError, match=message):
        load_grid(folder)
