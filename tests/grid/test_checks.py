"""What load_grid makes of bad PYPOWER dicts and arguments."""

import copy

import numpy as np
import pytest
from scipy.sparse import csr_array
from support.grid_cases import assert_same_grid, dc_line, linear, triangle

from diffopf import DiffopfWarning, InputError, load_grid


@pytest.mark.parametrize(
    ("table", "cell", "value", "message"),
    [
        ("bus", (1, 0), 10, "bus number 10 is used more than once"),
        ("bus", (1, 0), 20.5, "bus row 2: a bus number must be a whole number"),
        ("bus", (1, 1), 5, "bus row 2: BUS_TYPE"),
        ("bus", (2, 2), np.nan, "bus row 3: PD is nan"),
        ("bus", (2, 2), np.inf, "bus row 3: PD is inf"),
        ("bus", (slice(None), 1), 4, "no bus in service"),
        ("gen", (0, 0), 11, "gen row 1: there is no bus 11"),
        ("gen", (1, 9), 300, "gen row 2: nothing lies between PMIN = 300 and PMAX = 200"),
        ("gen", (1, 8), np.nan, "gen row 2: PMAX is nan"),
        ("branch", (2, 1), 99, "branch row 3: there is no bus 99"),
        ("branch", (2, 5), -1, "RATE_A is negative"),
        ("branch", (0, slice(11, 13)), (10, 5), "ANGMIN = 10 and ANGMAX = 5"),
    ],
)
def test_bad_cell(table, cell, value, message):
    case = triangle()
    case[table][cell] = value
    with pytest.raises(InputError, match=message):
        load_grid(case)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2, 0, 0, 3, -0.1, 30, 0], "non-convex"),
        ([1, 0, 0, 3, 0, 0, 100, 3000, 200, 4000], "non-convex.*from 30 to 10 .* at 100 MW"),
        ([2, 0, 0, 4, 1, 0, 0, 0], "degree 3"),
        ([1, 0, 0, 2, 100, 0, 50, 10], "increasing order"),
        ([1, 0, 0, 1, 100, 0], "fewer than two"),
        ([2, 0, 0, 3, 1, 0], "needs 3 parameters"),
        ([2, 0, 0, 2, np.nan, 0], "not a finite number"),
        ([2, 0, 0, 1e9, 1, 0], "from 0 to 1,000"),
        ([3, 0, 0, 2, 1, 0], "model 1"),
    ],
)
def test_bad_cost_is_refused_only_in_service(row, message):
    case = triangle() | {"gencost": [linear(10), row]}
    with pytest.raises(InputError, match=f"gencost row 2 .*{message}"):
        load_grid(case)
    case["gen"][1, 7] = 0
    assert load_grid(case).generators.cost.linear.tolist() == [10, 0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"baseMVA": 0}, "baseMVA"),
        ({"baseMVA": "big"}, "baseMVA"),
        ({"bus": [[1, 3, 0]]}, "at least 9 columns"),
        ({"bus": [[1] * 13, [2] * 12]}, "rows of equal length"),
        ({"bus": np.ones((3, 13)) * 1j}, "complex"),
        ({"bus": np.broadcast_to(1.0, (10**9, 13))}, "limit is 1,000,000"),
        ({"gencost": None}, "no generator costs.*2 generators.*costs="),
        ({"gencost": [linear(1)] * 3}, "gencost has 3 rows"),
        ({"gencost": 5}, "gencost must be a table"),
        ({"dcline": [dc_line(10, 30, 5, 1)]}, "dcline row 1"),
        ({"A": csr_array([[0.0, 0.0]]), "u": [-1]}, "extra linear constraints"),
        ({"N": np.ones((1, 5))}, "extra costs"),
    ],
)
def test_bad_field(fields, message):
    with pytest.raises(InputError, match=message):
        load_grid(triangle() | fields)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": {"bus": []}}, "no baseMVA, gen, branch"),
        ({"source": 5}, "path or a PYPOWER dict"),
        ({"source": "absent.m"}, "absent.m: No such file"),
        ({"dc_model": "ac"}, "dc_model"),
        ({"costs": [1, 2, 3]}, "each of the 2 generators"),
        ({"costs": "cheap"}, "real numbers"),
        ({"costs": [1, np.nan]}, "costs row 2"),
        ({"costs": [[1, [2]], 3]}, "real numbers"),
    ],
)
def test_bad_argument(arguments, message):
    with pytest.raises(InputError, match=message):
        load_grid(**{"source": triangle()} | arguments)


def test_optional_extension_is_warned_of():
    with pytest.warns(DiffopfWarning, match="reserve requirements"):
        load_grid(triangle() | {"reserves": {"req": [10]}})


def test_dict_is_neither_changed_nor_shared():
    case = triangle()
    before = copy.deepcopy(case)
    grid = load_grid(case)
    np.testing.assert_equal(case, before)
    for table in ("bus", "gen", "branch"):
        case[table][:] = -1
    assert_same_grid(grid, load_grid(before))


@pytest.mark.parametrize("convert", [np.ndarray.tolist, lambda table: table.astype(complex)])
def test_other_containers(convert):
    case = triangle()
    other = case | {table: convert(case[table]) for table in ("bus", "gen", "branch")}
    assert_same_grid(load_grid(other), load_grid(case))


def test_version_1_keeps_flows_where_the_angle_limits_are():
    case = triangle() | {"version": "1"}
    case["branch"][:, 11:] = 30, 2
    assert_same_grid(load_grid(case), load_grid(triangle()))
