"""Lightning's ordinary options."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from support import learn_gradient
from support.learn_studies import QUICK, small_study, weights, write_study

from diffopf import DiffopfWarning, learn

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


class Watcher(lightning.Callback):
    def __init__(self):
        self.validated, self.dtypes = [], set()

    def on_train_batch_end(self, trainer, module, *_):
        self.dtypes.add(next(module.policy.forecaster.parameters()).dtype)

    def on_validation_end(self, trainer, module):
        if not trainer.sanity_checking:
            self.validated.append(trainer.current_epoch + 1)


def test_two_accumulated_batches_are_one_of_twice_the_size(study):
    whole = learn.train(study, "point", batch_size=96, **QUICK)
    halves = learn.train(
        study, "point", batch_size=48, trainer_options={"accumulate_grad_batches": 2}, **QUICK
    )
    np.testing.assert_allclose(weights(halves), weights(whole), atol=2e-4)


@pytest.mark.parametrize(("every", "validated"), [(2, [2, 4, 5]), (9, [5])])
def test_rare_validation_includes_the_last_epoch(study, tmp_path, every, validated):
    watcher, settings = Watcher(), {"score_epochs": 5, "cost_epochs": 0, "patience": 1, "progress": False}
    options = {"check_val_every_n_epoch": every, "callbacks": watcher}
    rare = learn.train(study, "point", folder=tmp_path, trainer_options=options, **settings)
    assert watcher.validated == validated
    np.testing.assert_array_equal(weights(rare), weights(learn.train(study, "point", **settings)))


def test_a_stage_that_is_never_validated_says_so(study):
    with pytest.warns(DiffopfWarning, match="kept its starting weights"):
        learn.train(study, "point", cost_epochs=0, progress=False, trainer_options={"max_steps": 1})


def test_a_checkpoint_callback_needs_no_folder(study, tmp_path):
    learn.train(study, "point", trainer_options={"callbacks": ModelCheckpoint(tmp_path, "own")}, **QUICK)
    assert (tmp_path / "own.ckpt").exists()


@pytest.mark.parametrize(
    ("model", "precision"), [("point", "true"), ("scenarios", "true"), ("point", "mixed")]
)
def test_bfloat16_learns_alike_and_gives_a_policy_of_full_precision(study, tmp_path, model, precision):
    watcher, settings = Watcher(), {**QUICK, "scenario_count": 8, "score_epochs": 6, "learning_rate": 0.01}
    options = {"precision": f"bf16-{precision}", "callbacks": [watcher]}
    half = learn.train(study, model, folder=tmp_path, trainer_options=options, **settings)
    full = learn.train(study, model, **settings)
    assert watcher.dtypes == {torch.bfloat16 if precision == "true" else torch.float32}
    for name, value in full.state_dict().items():
        assert half.state_dict()[name].dtype == value.dtype
    assert all(map(torch.equal, half.buffers(), full.buffers()))
    table = learn.evaluate(study, {"half": learn.Policy.load(tmp_path), "full": full}, progress=False).table
    assert table.crps["half"] == pytest.approx(table.crps["full"], rel=0.05)


def test_a_gpu_is_left_alone_until_lightning_uses_it(study, monkeypatch):
    """Each of these calls initializes CUDA or its driver, after which a notebook cannot fork."""

    class Started(Exception):
        pass

    def fit(*_, **__):
        raise Started

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("is_available", "_lazy_init", "get_rng_state", "set_rng_state"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, name=name: pytest.fail(f"{name} was called."))
    monkeypatch.setattr(lightning, "Trainer", lambda **_: type("Trainer", (), {"fit": fit}))
    with pytest.raises(Started):
        learn.train(study, tail_of="regret", **QUICK)


@pytest.mark.slow
def test_two_processes_give_the_gradient_of_one(tmp_path):
    path, script = write_study(tmp_path), Path(learn_gradient.__file__)
    alone = torch.stack(learn_gradient.gradients(path, 1).gradients)
    subprocess.run(
        [sys.executable, script, path, "2", tmp_path / "run"],
        env=os.environ | LOOPBACK,
        check=True,
        timeout=600,
    )
    processes, together = torch.load(tmp_path / "run/gradients0.pt", weights_only=True)
    assert processes == 2
    assert alone.shape[0] == 6
    assert ((together - alone).norm(dim=1) < 1e-4 * alone.norm(dim=1)).all()
    learn.Policy.load(tmp_path / "run")


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.slow
def test_forked_processes_hand_back_the_policy_of_one(study, tmp_path):
    code = (
        "import sys, diffopf; from diffopf import learn\n"
        "options = {'accelerator': 'cpu', 'devices': 2, 'strategy': 'ddp_fork'}\n"
        "study = diffopf.load_study(sys.argv[1])\n"
        f"policy = learn.train(study, 'point', tail_of='regret', trainer_options=options, **{QUICK})\n"
        "policy.save(sys.argv[2])"
    )
    command = [sys.executable, "-W", "error::UserWarning:__main__", "-c", code]
    command += [write_study(tmp_path), tmp_path / "forked.pt"]
    subprocess.run(command, env=os.environ | LOOPBACK, check=True, timeout=600)
    forked, alone = learn.Policy.load(tmp_path / "forked.pt"), learn.train(study, "point", **QUICK)
    np.testing.assert_allclose(weights(forked), weights(alone), atol=2e-4)
