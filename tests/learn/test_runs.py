"""A run's folder resumes the same run, and no other."""

import copy
import json
import shutil
import signal
from dataclasses import fields, is_dataclass, replace

import lightning
import numpy as np
import pytest
import torch
from support.learn_studies import QUICK, small_study, weights
from support.rounding import same_weights
from support.stored import FORMATS
from torch import nn

import diffopf
from diffopf import InputError, learn
from diffopf.grid.model import Timeline
from diffopf.grid.storage import Storage
from diffopf.learn.fingerprint import fingerprint

SHORT = {"score_epochs": 1, "cost_epochs": 0, "progress": False}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


class Killed(Exception):
    pass


class Counter(lightning.Callback):
    """Counts steps over both stages, and dies at one."""

    def __init__(self, last=None):
        self.steps, self.last = 0, last

    def on_train_batch_end(self, *_):
        self.steps += 1
        if self.steps == self.last:
            raise Killed


@pytest.mark.parametrize(("killed_at", "redone"), [(5, 15), (14, 6)])
def test_a_killed_run_resumes_to_the_same_weights(study, tmp_path, killed_at, redone):
    def run(folder, counter):
        settings = {**QUICK, "score_epochs": 3, "cost_epochs": 3, "scenario_count": 8, "options": {"beta": 0}}
        return learn.train(study, folder=folder, trainer_options={"callbacks": [counter]}, **settings)

    whole = weights(run(None, Counter()))  # 6 epochs of 3 steps
    with pytest.raises(Killed):
        run(tmp_path, Counter(killed_at))
    resumed, finished = Counter(), Counter()
    assert same_weights(weights(run(tmp_path, resumed)), whole)
    assert same_weights(weights(run(tmp_path, finished)), whole)
    assert same_weights(weights(learn.Policy.load(tmp_path)), whole)
    assert (resumed.steps, finished.steps) == (redone, 0)


def test_ctrl_c_stays_an_interrupt_and_keeps_working(study, tmp_path):
    class Interrupt(lightning.Callback):
        def on_train_batch_end(self, *_):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt, match="resume"):
        learn.train(study, folder=tmp_path, trainer_options={"callbacks": [Interrupt()]}, **QUICK)
    assert signal.getsignal(signal.SIGINT) == handler


def test_a_run_that_stopped_early_stays_stopped(study, tmp_path):
    counts = Counter(), Counter()
    settings = {"cost_epochs": 0, "patience": 1, "learning_rate": 0.1, "progress": False, "folder": tmp_path}
    first, again = (
        learn.train(study, "point", trainer_options={"callbacks": [c]}, **settings) for c in counts
    )
    assert 0 < counts[0].steps < 3 * 60
    assert counts[1].steps == 0
    np.testing.assert_array_equal(weights(first), weights(again))


def test_a_folder_is_not_resumed_with_other_settings_data_or_start(study, tmp_path):
    settings = {**QUICK, "cost_epochs": 0}
    first = learn.train(study, "point", folder=tmp_path / "a", **settings)
    with pytest.raises(InputError, match="differs in: seed"):
        learn.train(study, "point", folder=tmp_path / "a", seed=1, **settings)
    for changed in ({"actual": study.actual / 2}, {"load": study.load / 2}):
        with pytest.raises(InputError, match="differs in: hours"):
            learn.train(replace(study, **changed), "point", folder=tmp_path / "a", **settings)
    second = learn.train(study, first, folder=tmp_path / "b", **settings)
    with pytest.raises(InputError, match="differs in: start"):
        learn.train(study, second, folder=tmp_path / "b", **settings)


def test_a_folder_is_not_resumed_on_another_system(study, tmp_path):
    learn.train(study, "point", folder=tmp_path, **SHORT)
    branches = replace(study.grid.branches, susceptance=2 * study.grid.branches.susceptance)
    changes = {
        "grid": replace(study.grid, branches=branches),
        "farms": diffopf.WindFarms([7, 15], [12, 10], 30, study.farms.name),
        "shed_price": 500.0,
    }
    for name, value in changes.items():
        with pytest.raises(InputError, match=rf"differs in: {name}\."):
            learn.train(replace(study, **{name: value}), "point", folder=tmp_path, **SHORT)
    with pytest.raises(InputError, match=r"differs in: precision\."):
        learn.train(study, "point", folder=tmp_path, trainer_options={"precision": "bf16-true"}, **SHORT)
    (tmp_path / "settings.json").unlink()
    with pytest.raises(InputError, match="another folder"):
        learn.train(study, "point", folder=tmp_path, **SHORT)


def test_a_folder_is_not_resumed_with_another_module_of_the_same_shape(study, tmp_path):
    def run(*last):
        learn.train(study, nn.Sequential(nn.LazyLinear(2), *last), folder=tmp_path, **SHORT)

    run(nn.Dropout(0.1), nn.Softplus())
    run(nn.Dropout(0.1), nn.Softplus())
    for last in ([nn.Dropout(0.2), nn.Softplus()], [nn.Dropout(0.1), nn.ReLU()]):
        with pytest.raises(InputError, match=r"differs in: model\."):
            run(*last)


def with_one_array_changed(record):
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            yield from (replace(record, **{field.name: inner}) for inner in with_one_array_changed(value))
        elif isinstance(value, np.ndarray) and value.size:
            changed = value.copy()
            changed.flat[-1] = not value.flat[-1]
            yield replace(record, **{field.name: changed})


def test_every_array_of_a_grid_counts():
    grid = diffopf.load_study("rts-gmlc").grid
    grids = [grid, *with_one_array_changed(grid)]
    grids += [replace(grid, storage=Storage([313], 50, energy)) for energy in (1, 2)]
    assert len({*map(fingerprint, grids)}) == len(grids) > 25
    assert fingerprint(copy.deepcopy(grid)) == fingerprint(grid)


def test_a_killed_run_of_version_1_resumes_if_its_record_matches(study, tmp_path):
    """The first release wrote the fixture, and was killed in the second of three cost epochs."""
    shutil.copytree(FORMATS / "run-v1", tmp_path, dirs_exist_ok=True)

    def run(study, **changes):
        settings = {"score_epochs": 2, "cost_epochs": 3, "progress": False, "folder": tmp_path, **changes}
        return learn.train(study, nn.Sequential(nn.LazyLinear(2), nn.Softplus()), **settings)

    for name, other, changes in (
        ("seed", study, {"seed": 1}),
        ("days", study, {"days": True}),
        ("hours", replace(study, actual=study.actual / 2), {}),
        ("outages", replace(study, outages=np.arange(41) == 0), {}),
        ("grid and farms", replace(study, shed_price=500.0), {}),
    ):
        with pytest.raises(InputError, match=f"differs in: {name}"):
            run(other, **changes)
    for steps in (6, 0):
        with pytest.warns(diffopf.DiffopfWarning, match="did not record .* reactances"):
            policy = run(study, trainer_options={"callbacks": [counter := Counter()]})
        assert counter.steps == steps
        # As that release's run forecasts when it is not killed.
        np.testing.assert_allclose(policy.scenarios(study, "2021-03-20 12:00"), [[[0.588283, 1.30801]]], 1e-4)


def test_a_folder_of_version_2_has_its_entries(study, tmp_path):
    learn.train(study, learn.Policy.load(FORMATS / "policy-v2.pt"), folder=tmp_path, **SHORT)
    written, kept = (
        json.loads(path.read_text()) for path in (tmp_path / "settings.json", FORMATS / "run-v2.json")
    )
    assert (written["version"], list(written)) == (kept["version"], list(kept))


def test_a_torch_with_an_unsafe_loader_reads_no_file(study, tmp_path, monkeypatch):
    learn.train(study, "point", folder=tmp_path, **SHORT)
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1+cpu"))
    monkeypatch.setattr(torch, "load", lambda *_, **__: pytest.fail("The file was read."))
    with pytest.raises(InputError, match=r"policy\.pt needs torch 2\.10"):
        learn.Policy.load(tmp_path)
    with pytest.raises(InputError, match=r"last\.ckpt needs torch 2\.10"):
        learn.train(study, "point", folder=tmp_path, **SHORT)


def test_a_run_resumes_on_a_grid_whose_file_now_gives_more(study, tmp_path):
    first = learn.train(study, folder=tmp_path, **SHORT)
    dated = Timeline(("2031-03-01 12:00",), np.ones(1), np.ones(1), {})
    grid = replace(study.grid, timeline=dated, reserves=diffopf.Reserves(up_requirement=5.0))
    assert same_weights(
        weights(learn.train(replace(study, grid=grid), folder=tmp_path, **SHORT)), weights(first)
    )
