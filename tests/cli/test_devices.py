"""--device, on the stand-in device."""

import pytest
import torch
from support.learn_studies import REDISPATCH, write_study
from support.stand_in_device import Recorder

from diffopf import learn, load_study

# The solver's own evidence depends on the order of its working sets.
EVIDENCE = ("iterations", "primal_residual", "dual_residual", "gap")


def numbers_in(value):
    if isinstance(value, dict):
        value = [part for key, part in value.items() if key not in EVIDENCE]
    if isinstance(value, list):
        return [number for part in value for number in numbers_in(part)]
    return [value] if isinstance(value, float) else []


@pytest.mark.parametrize(
    "line",
    [
        "solve study.toml --count 20 --periods 2",
        "sweep ieee30 --count 20 --mu 1,2",
        "solve study.toml --checkpoint policy.pt",
    ],
)
def test_each_command_computes_on_its_device(result, folder, monkeypatch, line):
    monkeypatch.setattr("diffopf.cli.trial.FRESH_REDISPATCHES", 100)
    path = write_study(folder, days=10, more=REDISPATCH)
    if "--checkpoint" in line:
        learn.tune(load_study(path), scenario_count=5, steps=1, hours=2).save("policy.pt")
    with Recorder() as record:
        found = result(f"{line} --device meta")
    assert record.launches > 100
    assert numbers_in(found) == pytest.approx(numbers_in(result(line)), rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("command", ["solve", "sweep", "tune", "train --out run", "evaluate"])
def test_a_missing_gpu_is_bad_input(run, folder, monkeypatch, command):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert "finds none. Use cpu." in run(f"{command} ieee30 --device cuda", status=2).err
    assert not (folder / "run").exists()
