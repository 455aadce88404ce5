"""The plots show the result's numbers, and the pages stand alone."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image
from support.commands import Page
from support.study_files import FARM, HEAD, TABLE, WIND, load, with_second_line, write

import diffopf
from diffopf import InputError, report
from diffopf.cli.main import main
from diffopf.report import day_plots, measures, tables
from diffopf.report.dispatch_tables import all_tables
from diffopf.report.findings import Findings, Periods

SCENARIOS = np.array([[10.0], [20.0], [30.0], [34.0]])


@pytest.fixture
def study(tmp_path):
    return load(tmp_path, HEAD + FARM)


@pytest.fixture
def dispatch(study):
    return diffopf.solve(study.grid, study.farms, SCENARIOS, budget=250.0)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_wind_is_drawn_by_its_probabilities(dispatch, ax):
    report.plot_wind(dispatch, SCENARIOS, [0.1, 0.7, 0.18, 0.02], ax=ax)
    assert [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.patches] == [(10, 30), (20, 20)]
    assert_allclose(line(ax, "committed").get_ydata(), [15])


def test_a_commitment_off_the_scale_is_given_in_figures(study, ax):
    with pytest.warns(diffopf.DiffopfWarning, match="no scenario delivers"):
        out = diffopf.solve(study.grid, diffopf.WindFarms([2] * 13, [1] + [50] * 12), np.ones((2, 13)))
    report.plot_wind(out, np.ones((2, 13)), ax=ax)
    assert ax.get_ylim()[1] < 2
    assert [text.get_text() for text in ax.texts] == ["88.0"]


def test_prices_and_loading(dispatch, ax):
    assert_allclose(line(report.plot_prices(dispatch, ax=ax), "LMP").get_ydata(), [10, 30])
    ax.clear()
    report.plot_loading(dispatch, ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches], [100])
    assert ax.get_legend_handles_labels()[1] == ["binding"]


def test_tables_and_plots_show_the_limits_of_the_call(study, ax):
    limits = {"p_min": [5, 1], "p_max": [90, 45], "line_limit": [40], "capacity": [8], "load": [0, 80]}
    out = diffopf.solve(study.grid, study.farms, SCENARIOS, **limits)
    rows = {table.title: table.rows for table in all_tables(Findings.of(out, title="", description=""))}
    assert rows["Generators"] == [["1", "1", "40.00", "5.00", "90.00"], ["2", "2", "32.00", "1.00", "45.00"]]
    assert rows["Wind farms"] == [["north", "2", "8.00", "8.00"]]
    assert rows["Binding lines"] == [["1-2", "1", "40.00", "40.00", "20.000"]]
    assert ["Load", "80.00"] in rows["Balance"]
    assert_allclose([bar.get_height() for bar in report.plot_loading(out, ax=ax).patches], [100])


def test_a_branch_that_binds_after_an_outage_is_marked(tmp_path, ax):
    report.plot_loading(diffopf.solve(diffopf.load_grid(with_second_line(tmp_path)), outages="all"), ax=ax)
    bars = {group.get_label(): [bar.get_height() for bar in group] for group in ax.containers}
    assert bars == {"binding after an outage": [pytest.approx(50)], "below the limit": [pytest.approx(37.5)]}


def test_a_cut_table_still_names_each_pair(tmp_path):
    layer = diffopf.MultiPeriodLayer(diffopf.load_grid(with_second_line(tmp_path)), outages="all")
    limit, cost = np.tile([60.0, 80], (41, 1)), np.tile([10.0, 30], (41, 1))
    limit[-1], cost[-1] = [80, 60], [10, 11]
    table = tables.outage_table(layer(outage_limit=limit, linear_cost=cost), whole=False)
    assert (len(table.rows), table.note[:8]) == (16, "16 of 41")
    assert ["1-2", "1", "1-2", "2", "60.00", "1.000"] in table.rows


PATHS = np.array([[[10.0], [12.0]], [[20.0], [30.0]]])


@pytest.fixture
def day(study):
    layer = diffopf.MultiPeriodLayer(study.grid, study.farms, storage=diffopf.Storage([2], 10, 10))
    return layer(PATHS, load=[[0, 40], [0, 100]], line_limit=[[80], [60]])


def stairs(ax):
    return {patch.get_label(): patch.get_data() for patch in ax.patches}


def test_the_stack_meets_the_load(day, ax):
    drawn = day_plots.draw_generation(ax, Periods.of(day)).patches
    heights = [patch.get_data().values - patch.get_data().baseline for patch in drawn[:-1]]
    assert_allclose(heights, [[40, 60], [0, 18], [10, 12], [0, 10], [-10, 0]], atol=1e-5)
    assert_allclose(stairs(ax)["storage"].values, [50, 100], atol=1e-5)
    assert_allclose(stairs(ax)["load"].values, [40, 100])
    ax.clear()
    assert_allclose(stairs(day_plots.draw_storage(ax, Periods.of(day)))["store 1"].values, [10, 0], atol=1e-5)


def test_the_public_plots_take_a_day(day, ax):
    drawn = stairs(report.plot_wind(day, PATHS, ax=ax))
    assert_allclose(drawn["committed"].values, [10, 12], atol=1e-5)
    fan = drawn["scenarios, 5% to 95%"]
    assert_allclose([fan.baseline, fan.values], PATHS[..., 0])
    ax.clear()
    assert set(stairs(report.plot_wind(day, PATHS[:1], ax=ax))) == {"wind planned for", "committed"}
    with pytest.raises(InputError, match=r"shape \[S, 2, 1\]"):
        report.plot_wind(day, SCENARIOS, ax=ax)
    ax.clear()
    assert_allclose([bar.get_height() for bar in report.plot_loading(day, ax=ax).patches], [100])
    assert_allclose(report.plot_prices(day, ax=ax).images[0].get_array(), [[10, 10], [10, 30]], atol=1e-4)


def test_many_kinds_are_merged_without_losing_power():
    grid = diffopf.load_study("ieee30").grid
    kinds = ("gas", "coal", "gas", "oil", "sun", "coal")
    grid = replace(grid, generators=replace(grid.generators, kind=kinds))
    groups = measures.generator_groups(grid, np.array([1, 5, 1, 3, 0.5, 5]), 3)
    members = {name: np.flatnonzero(chosen).tolist() for name, chosen in groups.items()}
    assert members == {"coal": [1, 5], "oil": [3], "all others": [0, 2, 4]}


def test_var_and_cvar_are_marked(ax):
    report.plot_costs(np.arange(1, 101), beta=0.9, ax=ax)
    assert_allclose(
        [line(ax, label).get_xdata()[0] for label in ("mean", "90% VaR", "90% CVaR")], [50.5, 90, 95.5]
    )
    assert ax.patches[0].get_data().values.sum() == pytest.approx(100)


def test_the_frontier_leaves_out_unsolved_members(study, ax):
    loads = [[0, 100], [0, 900], [0, 100]]
    out = diffopf.solve(
        study.grid, study.farms, SCENARIOS, budget=[100, 200, 500], load=loads, on_failure="status"
    )
    report.plot_frontier(out, labels=[100, 200, 500], ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[100, 1440], [500, 1200]])
    assert {text.get_text() for text in ax.texts} == {"100", "500"}


def test_what_cannot_be_plotted_is_refused(study, dispatch, ax):
    batch = diffopf.solve(study.grid, load=[[0, 50], [0, 60]])
    for plot, message in (
        (lambda: report.plot_prices(batch, ax=ax), "one dispatch"),
        (
            lambda: report.plot_loading(diffopf.solve(study.grid, load=[0, 900], on_failure="status")),
            "not solved",
        ),
        (lambda: report.plot_wind(diffopf.solve(study.grid), SCENARIOS), "no wind farms"),
        (lambda: report.plot_wind(dispatch, SCENARIOS.T), "shape"),
        (lambda: report.plot_costs([1, np.nan]), "finite"),
        (lambda: report.plot_costs([1, 2], probability=[1, 1]), "sum to 1"),
        (lambda: report.plot_frontier(dispatch), "batch with one axis"),
        (lambda: report.plot_frontier(batch, ["one"]), "each of the 2"),
    ):
        with pytest.raises(InputError, match=message):
            plot()


@pytest.mark.parametrize(
    ("command", "pictures"), [(["solve", "--mu", "0.1"], 4), (["sweep", "--mu", "0.1,1"], 2)]
)
def test_pages_stand_alone_and_keep_names_as_text(tmp_path, command, pictures):
    name = "$\\bad{$\u98a8<script>alert(1)</script>"
    text = f"name = '{name}'\n" + HEAD + FARM.replace('"north"', f"'{name}'")
    study = write(tmp_path, text + TABLE + 'columns = ["north"]', wind=WIND)
    assert main([*command, str(study), "--report", str(tmp_path / "out.html")]) == 0
    page = Page(tmp_path / "out.html")
    assert "script" not in page.tags
    assert f"{name} at bus 2 commits 35.00 MW" in page.text
    assert len(page.links) == pictures
    for link in page.links:
        image = Image.open(
            io.BytesIO(base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True))
        )
        assert np.asarray(image).std() > 5
