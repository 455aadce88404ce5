"""Each feature of the DC model, from a PYPOWER dict through solve, against a closed form."""

import numpy as np
import pytest
from pytest import approx
from support.grid_cases import dc_line, linear, triangle

from diffopf import DiffopfWarning, InfeasibleError, load_grid, solve


def dispatch(case, **options):
    return solve(load_grid(case, **options))


def close(values):
    return approx(values, abs=1e-5)


def add_row(case, table, values):
    row = case[table][-1].copy()
    row[list(values)] = list(values.values())
    case[table] = np.vstack([case[table], row])


def test_congestion_separates_prices():
    out = dispatch(triangle())
    assert out.generation.tolist() == close([90, 60])
    assert out.flow.tolist() == close([30, 30, 60])
    assert out.lmp.tolist() == close([10, 20, 30])
    assert out.line_price.tolist() == close([0, 0, 30])


@pytest.mark.parametrize("limit", [0, np.inf])
def test_no_limit(limit):
    assert dispatch(triangle(limit)).flow.tolist() == close([50, 50, 100])


@pytest.mark.parametrize(
    ("column", "value", "dc_model", "transfer"),
    [
        (8, 2.0, "matpower", 120),  # the tap doubles the direct line's reactance
        (8, 2.0, "powermodels", 90),
        (9, np.degrees(0.02), "matpower", 100),  # 0.02 rad more across the detour is 10 MW
        (9, np.degrees(0.02), "powermodels", 90),
        (2, 0.1, "matpower", 90),
        (2, 0.1, "powermodels", 120),  # r = x halves the susceptance
        (3, 0.0, "matpower", 60),  # a tie takes everything
        (3, 0.0, "powermodels", 60),
        (3, -0.05, "matpower", 45),  # a series capacitor draws 4/3 of the transfer
        (12, np.degrees(0.04), "matpower", 60),
        (12, np.degrees(0.04), "powermodels", 60),
        (10, 0, "matpower", 150),
    ],
)
def test_direct_line(column, value, dc_model, transfer):
    case = triangle()
    case["branch"][2, column] = value
    assert dispatch(case, dc_model=dc_model).generation.tolist() == close([transfer, 150 - transfer])


def test_pure_resistance_carries_nothing_in_powermodels():
    case = triangle()
    case["branch"][2, [2, 3]] = 0.1, 0
    assert dispatch(case, dc_model="powermodels").flow.tolist() == close([150, 150, 0])


def test_powermodels_turns_opposed_parallel_transformers():
    case = triangle()
    add_row(case, "branch", {0: 30, 1: 10, 8: 2.0})
    with pytest.warns(DiffopfWarning, match="branch row 4: turned round"):
        assert load_grid(case, "powermodels").branches.susceptance.tolist() == close([1000, 1000, 1000, 250])
    case["branch"][3, 8] = 1  # nothing changes, so nothing is warned of
    assert load_grid(case, "powermodels").branches.susceptance.tolist() == close([1000] * 4)


@pytest.mark.parametrize(("low", "high", "transfer"), [(0, 0, 150), (-30, 0, 0), (-360, 360, 150)])
def test_angle_limits_of_zero(low, high, transfer):
    case = triangle(0)
    case["branch"][2, 11:] = low, high
    assert dispatch(case).generation[0].item() == close(transfer)


def test_parallel_lines_keep_their_own_direction():
    case = triangle(40)
    add_row(case, "branch", {0: 30, 1: 10})
    assert dispatch(case).flow.tolist() == close([20, 20, 40, -40])


def test_shunt_draws_on_top_of_load():
    case = triangle()
    case["bus"][2, 4] = 7
    assert load_grid(case).load.tolist() == [0, 0, 150]
    assert dispatch(case).generation.tolist() == close([90, 67])


def test_out_of_service_generator_keeps_its_row_and_costs_nothing():
    case = triangle()
    case["gen"][0, 7] = 0
    case["gencost"][0] = [2, 0, 0, 2, 10, 999]
    out = dispatch(case)
    assert out.generation.tolist() == close([0, 150])
    assert out.objective.item() == close(4500)


def test_out_of_service_bus_takes_its_elements_along():
    case = triangle()
    case["bus"][1, [1, 2]] = 4, 12
    add_row(case, "gen", {0: 20})
    case["gencost"].append(linear(1))
    with pytest.warns(DiffopfWarning) as caught:
        out = dispatch(case)
    assert "12 MW of load is left out" in str(caught[0].message)
    assert "gen row 3: left out" in str(caught[1].message)
    assert out.generation.tolist() == close([60, 90, 0])
    assert out.flow.tolist() == close([0, 0, 60])


def test_islands_balance_by_themselves():
    case = triangle()
    case["branch"][1:, 10] = 0
    case["bus"][1, 2] = 25
    add_row(case, "bus", {0: 40, 2: 0})
    out = dispatch(case)
    assert out.generation.tolist() == close([25, 150])
    assert out.lmp[:3].tolist() == close([10, 10, 30])
    case["bus"][3, 2] = 1
    with pytest.raises(InfeasibleError):
        dispatch(case)


def test_any_numbering_and_order():
    case = triangle()
    number = np.vectorize({10: 9_000_000_000, 20: 0, 30: -7}.get)
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = number(case[table][:, columns])
    case["bus"] = case["bus"][[2, 0, 1]]
    out = dispatch(case)
    assert out.grid.buses.number.tolist() == [-7, 9_000_000_000, 0]
    assert out.lmp.tolist() == close([30, 10, 20])


def test_reference_angle():
    case = triangle()
    case["bus"][0, 8] = np.degrees(0.5)
    assert dispatch(case).angle.tolist() == close([0.5, 0.47, 0.44])
    case["bus"][2, 1] = 3
    with pytest.warns(DiffopfWarning, match="several reference buses.*bus 30"):
        assert dispatch(case).angle.tolist() == close([0.5, 0.47, 0.44])


def test_fixed_unit_shares_a_bus_and_may_have_any_cost():
    case = triangle()
    add_row(case, "gen", {8: 20, 9: 20})
    case["gencost"].append([2, 0, 0, 4, 0.01, -0.1, 50, 0])
    out = dispatch(case)
    assert out.generation.tolist() == close([90, 40, 20])
    assert out.objective.item() == close(900 + 1200 + 80 - 40 + 1000)


def test_infinite_bounds():
    case = triangle()
    case["gen"][:, [9, 8]] = -np.inf, np.inf
    assert dispatch(case).generation.tolist() == close([90, 60])


@pytest.mark.parametrize(("worth", "taken"), [(15, 25), (5, 0)])
def test_dispatchable_load(worth, taken):
    case = triangle()
    add_row(case, "gen", {0: 10, 8: 0, 9: -25})
    case["gencost"].append([1, 0, 0, 2, -25, -25 * worth, 0, 0])
    assert dispatch(case).generation.tolist() == close([90 + taken, 60, -taken])


def test_dc_line_with_losses_and_a_cost():
    case = triangle()
    case["dcline"] = [dc_line(10, 30, 0, 40, 1, 0.05), dc_line(10, 30, 5, 40, 3, status=0)]
    case["dclinecost"] = [linear(2), [2, 0, 0, 1, 99]]
    out = dispatch(case)
    assert out.dc_flow.tolist() == close([40, 0])
    assert out.generation.tolist() == close([130, 60 - 37])
    assert out.objective.item() == close(1300 + 30 * 23 + 80)


def test_reversible_lossy_dc_line_is_warned_of():
    with pytest.warns(DiffopfWarning, match="reversed flow gains"):
        out = dispatch(triangle() | {"dcline": [dc_line(30, 10, -40, 40, 0, 0.05)]})
    assert out.generation.tolist() == close([128, 20])


def test_piecewise_cost_with_padding_and_reactive_rows():
    case = triangle()
    padded = [[1, 9, 9, 3, 10, 150, 50, 550, 100, 2550, 0, 0], [2, 0, 0, 5, 0, 0, 0, 30, 0, 7, 7, 7]]
    case["gencost"] = np.array([*padded, *[[2, 0, 0, 3, -1, 0, 0, 0, 0, 0, 0, 0]] * 2])
    out = dispatch(case)
    assert out.generation.tolist() == close([50, 100])
    assert out.objective.item() == close(550 + 3000)


@pytest.mark.parametrize("seed", range(5))
def test_piecewise_cost_is_the_highest_of_its_lines(seed):
    rng = np.random.default_rng(seed)
    power = np.sort(rng.uniform(-50, 250, 6))
    slope = np.sort(rng.uniform(-5, 50, 5))
    spent = np.cumsum([rng.uniform(0, 99), *(slope * np.diff(power))])
    case = triangle()
    case["gencost"][0] = [1, 0, 0, 6, *np.column_stack([power, spent]).ravel()]
    cost = load_grid(case).generators.cost
    p = np.linspace(0, 200, 41)[:, None]
    got = cost.constant[0] + cost.linear[0] * p[:, 0] + np.maximum(p - cost.kink_at[0], 0) @ cost.kink_rise[0]
    assert got == approx((spent[:-1] + slope * (p - power[:-1])).max(axis=1))


def test_slightly_non_convex_cost_becomes_its_hull():
    case = triangle()
    case["gencost"][0] = [1, 0, 0, 3, 0, 0, 100, 1001, 200, 2000]
    with pytest.warns(DiffopfWarning, match="gencost row 1.*convex hull"):
        assert dispatch(case).objective.item() == close(2700)


def test_non_convexity_out_of_reach_does_not_matter():
    case = triangle()
    case["gencost"][0] = [1, 0, 0, 3, 0, 0, 200, 2000, 300, 2001]
    assert dispatch(case).objective.item() == close(2700)


@pytest.mark.parametrize("costs", [[40, 5], np.array([40, 5]), [linear(40), [1, 0, 0, 2, 0, 0, 1, 5]]])
def test_costs_option_replaces_the_case_s(costs):
    assert dispatch(triangle(), costs=costs).objective.item() == close(750)
