"""MATPOWER cases in .mat files."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array
from support.cases import pypower_case
from support.grid_cases import assert_same_grid, dc_line, linear, triangle

from diffopf import InputError, load_grid


@pytest.fixture
def load(tmp_path):
    def load_variables(variables, **options):
        savemat(tmp_path / "case.mat", variables, **options)
        return load_grid(tmp_path / "case.mat")

    return load_variables


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("name", ["mpc", "results", None])
def test_a_struct_of_any_name_or_loose_variables(load, name, compress):
    case = triangle() | {"version": "2", "dcline": [dc_line(10, 30, 0, 9)], "A": np.zeros((0, 0))}
    case |= {"genfuel": np.array(["coal", "natural gas"], dtype=object), "bus_name": ["a", "bb", "c"]}
    grid = load({name: case} if name else case, do_compression=compress)
    assert_same_grid(grid, load_grid(case))
    assert grid.generators.kind == ("coal", "natural gas")


def test_tables_of_one_row(load):
    case = pypower_case([0, 50], [(10, 0, 200)], [(10, 20, 0.1, 60)], [linear(10)]) | {"genfuel": ["ng"]}
    assert_same_grid(load({"mpc": case}), load_grid(case))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": triangle(), "b": triangle()}, "the cases a, b"),
        ({"x": 1}, r"no case \(its variables: x\)"),
        ({"mpc": triangle() | {"A": csc_array([[1.0, 0.0]])}}, "extra linear constraints"),
        ({"mpc": triangle() | {"gen": "text"}}, "gen must hold real numbers"),
    ],
)
def test_refusals(load, variables, message):
    with pytest.raises(InputError, match=message):
        load(variables)


def test_version_7_3_and_damage(tmp_path):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": triangle()})
    for data in (
        path.read_bytes()[:300],
        b"MATLAB 7.3".ljust(124) + b"\0\2IM",
        b"# Created by Octave\n" * 20,
    ):
        path.write_bytes(data)
        with pytest.raises(InputError, match="'-v7'"):
            load_grid(path)
