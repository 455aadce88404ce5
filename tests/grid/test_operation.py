"""Ramps, emergency ratings, fuels and stores in MATPOWER's tables, and the fields and columns beside them."""

import numpy as np
import pytest
from support.grid_cases import FILES, assert_same_grid, triangle

from diffopf import DiffopfWarning, load_grid, solve

TEXT = (FILES / "three_bus.m").read_text(encoding="utf-8")
STORE = [10, 0, 0, 20, 100, 50, 70, 0.8, 0.9, 60, -50, 70, 0, 0, 0, 0, 1]


def widened(table, width):
    return np.pad(table, [(0, 0), (0, width - table.shape[1])])


def with_ramps(agc, ten, thirty):
    case = triangle()
    case["gen"] = widened(case["gen"], 21)
    case["gen"][0, 16:19] = agc, ten, thirty
    return case


@pytest.mark.parametrize(
    ("columns", "per_hour"),
    [
        ((2, 15, 30), 60),
        ((2, 15, 0), 90),
        ((2, 0, np.nan), 120),
        ((0, 30, 30), 60),
        ((200, 200, 200), 12_000),
    ],
)
def test_ramps_come_from_the_longest_span(columns, per_hour):
    generators = load_grid(with_ramps(*columns)).generators
    assert generators.ramp_up.tolist() == generators.ramp_down.tolist() == [per_hour, np.inf]


@pytest.mark.parametrize("columns", [(0, 0, 0), (np.nan,) * 3, (2, 0, np.inf)])
def test_no_ramps(columns):
    assert load_grid(with_ramps(*columns)).generators.ramp_up is None


def test_doubtful_ramps_are_named():
    with pytest.warns(DiffopfWarning, match="gen row 1: RAMP_30 .* repeats RAMP_AGC"):
        assert load_grid(with_ramps(3, 3, 3)).generators.ramp_up[0] == 180
    with pytest.warns(DiffopfWarning, match="gen row 1: RAMP_30 is negative"):
        assert load_grid(with_ramps(0, 0, -1)).generators.ramp_up is None


def test_emergency_ratings():
    case = triangle()
    assert load_grid(case).branches.emergency_limit is None
    case["branch"][:, 7] = 0, 40, 75
    np.testing.assert_equal(load_grid(case).branches.emergency_limit, [np.nan, 40, 75])


def test_a_file_brings_them_all(tmp_path):
    text = TEXT.replace("200\t0;", "200 0 0 0 0 0 0 0 2 15 30 0 0;").replace("150\t5;", "150 5" + " 0" * 11)
    text = text.replace("60\t0\t0", "60\t70\t75") + "mpc.genfuel = {\n'coal';\n\"natural gas\"; % CT\n};"
    (tmp_path / "case.m").write_text(f"{text}\nmpc.storage = {STORE};", encoding="utf-8")
    grid = load_grid(tmp_path / "case.m")
    assert grid.generators.ramp_up.tolist() == [60, np.inf]
    assert grid.generators.kind == ("coal", "natural gas")
    assert grid.branches.emergency_limit[2] == 75
    store = grid.storage
    assert [*store.bus, *store.power, *store.charge_power, *store.initial_energy] == [10, 60, 50, 20]
    with pytest.warns(
        DiffopfWarning, match="held idle in a dispatch of one period.*1 in service.*a MultiPeriodL"
    ):
        assert solve(grid).objective.item() == pytest.approx(
            solve(load_grid(FILES / "three_bus.m")).objective.item()
        )


@pytest.mark.parametrize(
    ("column", "value", "message", "is_kept"),
    [
        (12, 0.1, "loss in r", True),
        (14, 1, "loss in p_loss", True),
        (7, 0, "left out: charge_efficiency", False),
    ],
)
def test_what_a_store_cannot_do_is_named(column, value, message, is_kept):
    with pytest.warns(DiffopfWarning) as caught:
        grid = load_grid(triangle() | {"storage": [[*STORE[:column], value, *STORE[column + 1 :]]]})
    assert message in str(caught[-1].message)
    assert (grid.storage is not None) == is_kept


def test_a_store_may_have_no_limit_on_its_energy(tmp_path):
    row = [*STORE[:4], np.inf, *STORE[5:]]
    (tmp_path / "case.m").write_text(f"{TEXT}\nmpc.storage = {row};".replace("inf", "Inf"), encoding="utf-8")
    for source in (tmp_path / "case.m", triangle() | {"storage": [row]}):
        assert load_grid(source).storage.energy.tolist() == [np.inf]


def test_unknown_fields_and_columns_are_named():
    case = triangle() | {"bus_name": ["a", "b", "c"], "success": True, "reserves": {}, "spare": None}
    case["branch"] = widened(case["branch"], 24)
    assert_same_grid(load_grid(case), load_grid(triangle()))
    with pytest.warns(DiffopfWarning, match="field 'emissions' is unknown"):
        load_grid(case | {"emissions": [1.0, 2.0]})
    case["branch"][0, 22] = 1
    with pytest.warns(DiffopfWarning, match="branch column 23 is not part"):
        load_grid(case)
