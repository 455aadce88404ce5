"""The plots show the result's numbers, and the pages stand alone."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image
from support.study_files import FARM, HEAD, TABLE, WIND, load, write

import diffopf
from diffopf import InputError, report
from diffopf.cli.main import main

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


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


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
