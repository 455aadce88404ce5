"""Labelled tables, stored formats and atomic writes."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.stored import assert_same_csv, assert_same_json
from support.study_files import FARM, HEAD, load, with_second_line

import diffopf
from diffopf import InputError
from diffopf.io.files import write_atomically
from diffopf.layer.results import export, labelled

SCENARIOS = [[10.0], [20.0], [30.0], [34.0]]


@pytest.fixture
def study(tmp_path):
    return load(tmp_path, HEAD + FARM)


def test_frames_hold_the_dispatch_worked_out_by_hand(study):
    frames = diffopf.solve(study.grid, study.farms, SCENARIOS).to_frames()
    assert list(frames) == ["summary", "generators", "farms", "buses", "branches", "dc_lines"]
    assert frames["summary"].loc[0, "status"] == "optimal"
    assert frames["summary"].loc[0, "objective"] == pytest.approx(1500)
    assert frames["farms"].loc["north", "wind"] == pytest.approx(10)
    assert frames["generators"].loc[2, ["bus", "generation"]].tolist() == pytest.approx([2, 30])
    assert frames["buses"]["lmp"].to_dict() == pytest.approx({1: 10, 2: 30})
    assert frames["branches"].loc[1, ["to_bus", "flow", "line_price"]].tolist() == pytest.approx([2, 60, 20])


def test_version_1_is_written_as_it_was(study, tmp_path):
    out = diffopf.solve(study.grid, study.farms, SCENARIOS, budget=250.0)
    out.save(tmp_path / "out.json")
    out.save(str(tmp_path / "out.CSV"))
    assert_same_json(tmp_path / "out.json", "dispatch-v1.json")
    assert_same_csv(tmp_path / "out.CSV", "dispatch-v1.csv")


def test_a_batch_keeps_its_axes_and_unsolved_members_have_no_numbers(study, tmp_path):
    layer = diffopf.DispatchLayer(study.grid, study.farms, on_failure="status")
    load = torch.tensor([[0, 100.0], [0, 500], [0, 90]])
    out = layer(torch.tensor(SCENARIOS, requires_grad=True), mu=torch.tensor([[1.0], [0.1]]), load=load)
    expected = [[30, np.nan, 20], [5, np.nan, 0]]
    generators = out.to_frames()["generators"]
    assert generators.index.names == ["member_0", "member_1", "generator"]
    assert_allclose(generators.xs(2, level="generator")["generation"].unstack(), expected, atol=1e-4)

    out.save(tmp_path / "out.json")
    stored = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert (stored["batch"], stored["summary"]["status"][0]) == ([2, 3], ["optimal", "infeasible", "optimal"])
    assert_allclose(np.array(stored["generators"]["generation"], float)[..., 1], expected, atol=1e-4)

    out.save(tmp_path / "out.csv")
    lines = pd.read_csv(tmp_path / "out.csv").query("quantity == 'generation' and bus == 2")
    assert_allclose(lines.pivot(index="member_0", columns="member_1", values="value"), expected, atol=1e-4)


def test_limits_are_those_of_the_call(study):
    limits = {"p_min": [5, 1], "p_max": [90, 45], "line_limit": [40], "capacity": [8]}
    stored = json.loads(
        export.to_json(diffopf.solve(study.grid, study.farms, SCENARIOS, load=[0, 80], **limits))
    )
    assert (stored["version"], stored["branches"]["limit"], stored["farms"]["capacity"]) == (1, [40], [8])
    assert (stored["generators"]["p_min"], stored["generators"]["p_max"]) == ([5, 1], [90, 45])

    out = diffopf.solve(study.grid, line_limit=[[55], [np.inf], [1]], on_failure="status")
    stored = json.loads(export.to_json(out))
    assert (stored["version"], stored["branches"]["limit"]) == (2, [[55], [None], [1]])
    assert out.to_frames()["branches"]["limit"].tolist() == [55, np.inf, 1]
    assert "inf," not in export.to_csv(out)


@pytest.fixture
def days(study, tmp_path):
    """Two days of three half hours on a pair of lines, with a store; the second day cannot be met."""
    grid, storage = diffopf.load_grid(with_second_line(tmp_path)), diffopf.Storage([2], 10, 5, name=["cell"])
    options = {"storage": storage, "period_hours": 0.5, "outages": "all", "on_failure": "status"}
    load = torch.tensor([[40.0, 100, 90], [40, 900, 90]], dtype=torch.float64)[..., None] * torch.arange(2)
    layer = diffopf.MultiPeriodLayer(grid, study.farms, **options)
    return layer(
        np.full((1, 3, 1), 10.0),
        load=load,
        linear_cost=[[10, 30], [10, 40], [10, 30]],
        storage_power=[[10], [7]],
    )


def test_frames_hold_a_batch_of_days(days):
    frames = days.to_frames()
    assert frames["generators"].index.names == ["member", "period", "generator"]
    assert frames["summary"].loc[0, "objective"] == pytest.approx((400 + 1400 + 1200) / 2)
    assert_allclose(
        frames["generators"].loc[0, "generation"].unstack(), [[40, 0], [60, 20], [60, 20]], atol=1e-5
    )
    stores = frames["stores"].xs("cell", level="store")
    assert_allclose(stores["energy"].unstack(), [[5, 0, 0], [np.nan] * 3], atol=1e-5)
    assert stores["storage_power"].tolist() == [10] * 3 + [7] * 3
    assert frames["buses"].loc[(1, 2, 2), "load"] == 900
    assert frames["outages"]["price"].to_dict() == pytest.approx({(0, 2, 2, 1): 30, (0, 3, 2, 1): 20})
    times = pd.date_range("2024-03-01", periods=3, freq="30min", name="time")
    assert labelled.frames_of(days, periods=times)["buses"].loc[(0, times[1], 2), "lmp"] == pytest.approx(40)
    with pytest.raises(InputError, match="2 labels"):
        labelled.frames_of(days, periods=times[:2])


def test_version_2_is_written_as_it_was(days, tmp_path):
    for name, check in (("dispatch-v2.json", assert_same_json), ("dispatch-v2.csv", assert_same_csv)):
        days.save(tmp_path / name)
        check(tmp_path / name, name)


def test_an_empty_batch_of_days_is_saved(tmp_path):
    out = diffopf.MultiPeriodLayer(diffopf.load_grid(with_second_line(tmp_path)), outages="all")(
        load=np.zeros((0, 3, 2))
    )
    assert [name for name, frame in out.to_frames().items() if not frame.empty] == ["periods"]
    assert json.loads(export.to_json(out))["outages"]["lost"] == []
    assert len(export.to_csv(out).splitlines()) == 2 + 2 * 3


def test_members_can_be_named(study):
    times = pd.date_range("2024-03-01", periods=2, freq="h", tz="UTC", name="time")
    out = diffopf.solve(study.grid, load=[[0, 50], [0, 100]])
    assert labelled.frames_of(out, times)["buses"].loc[(times[1], 2), "lmp"] == pytest.approx(30)
    assert json.loads(export.to_json(out, times))["members"] == {"time": [time.isoformat() for time in times]}
    assert "2024-03-01 01:00:00+00:00,buses,2,2,,lmp," in export.to_csv(out, times)
    with pytest.raises(InputError, match="1 labels"):
        labelled.frames_of(out, times[:1])


def test_an_empty_batch_is_saved(study):
    out = diffopf.solve(study.grid, study.farms, np.zeros((0, 4, 1)))
    assert all(frame.empty for frame in out.to_frames().values())
    assert json.loads(export.to_json(out))["farms"]["wind"] == []
    assert len(export.to_csv(out).splitlines()) == 2


def test_json_keeps_every_digit(study):
    out = diffopf.solve(study.grid, load=[1 / 3, 70 / 9])
    assert_array_equal(json.loads(export.to_json(out))["buses"]["angle"], out.angle)


def test_names_stay_text_in_a_spreadsheet(study):
    names = ["=1+1", " @sum", "-2", 'a,"b"\r=3']
    out = diffopf.solve(study.grid, diffopf.WindFarms([2] * 4, 50, 1, names), np.ones((1, 4)))
    rows = list(csv.DictReader(export.to_csv(out).splitlines(keepends=True)))
    assert [r["element"] for r in rows if r["table"] == "farms"] == ["'=1+1", "' @sum", "'-2", 'a,"b"\n\'=3']
    assert json.loads(export.to_json(out))["farms"]["farm"] == names


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.xlsx", "must end in .json or .csv"), ("no/out.csv", "does not exist"), ("d.csv", "folder")],
)
def test_bad_destinations_are_refused(study, tmp_path, name, message):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(InputError, match=message):
        diffopf.solve(study.grid).save(tmp_path / name)


@pytest.mark.parametrize(
    ("fault", "raised"), [(OSError(28, "No space left"), InputError), (KeyboardInterrupt, None)]
)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, fault, raised):
    def fail(_):
        raise fault

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised or fault):
        write_atomically(tmp_path / "out", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "old")]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_write_keeps_links_and_permissions(tmp_path: Path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    write_atomically(link, "new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)
