"""The paper's numbers and claims, through the script that reproduces them."""

import importlib.util
import re
from pathlib import Path

import pytest
import torch
from PIL import Image

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def script():
    path = ROOT / "scripts" / "reproduce_paper.py"
    spec = importlib.util.spec_from_file_location("reproduce_paper", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def cases(script):
    return script.paper_cases()


@pytest.fixture(scope="module")
def table(script, cases):
    return script.table_three(cases, 200)


def test_table_three_lies_within_sampling_noise(table):
    """The paper's figures come from one draw, so they must look like one of ours."""
    for row, published in (
        ("No risk control", [419.87, 856.24]),
        ("CVaR, no capacity bound", [396.40, 126.09]),
    ):
        ours, noise = table[row].mean(1), table[row].std(1)
        assert ((ours - torch.tensor(published)).abs() < 0.5 * noise).all()
        assert (noise / ours < torch.tensor([0.01, 0.1])).all()


def test_the_manual_gives_table_three_to_its_last_digit(table):
    lines = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8").splitlines()
    for row, draws in table.items():
        (line,) = (line for line in lines if line.startswith(f"| {row} |"))
        stated = [float(number) for pair in re.findall(r"([\d.]+) ± ([\d.]+)", line) for number in pair]
        measured = torch.stack([draws.mean(1), draws.std(1)], 1).flatten().tolist()
        assert stated == pytest.approx(measured, abs=0.05)


def test_the_saving_comes_from_wind_that_does_not_exist(cases):
    free, bounded = cases
    assert free.no_risk.generation_cost.item() == pytest.approx(392.894, abs=1e-3)
    assert free.cvar.wind[2] > 100
    means = [out.realized_cost(free.fresh).mean() for out in (free.cvar, free.no_risk, bounded.cvar)]
    assert means[0] + 15 < means[1] < means[2] - 10


def test_risk_falls_and_generation_cost_rises_with_mu(cases):
    for case in cases:
        assert (case.by_mu.cvar.diff() < 1e-5).all()
        assert (case.by_mu.generation_cost.diff() > -1e-5).all()
        assert case.by_mu.cvar[0] > 10 * case.by_mu.cvar[-1]


def test_overload_congests_only_the_unbounded_case(cases):
    free, bounded = (case.by_overload.lmp_congestion.abs().amax(1) for case in cases)
    assert free[0] < 1e-6 < 1 < free[-1]
    assert bounded.max() < 1e-6


@pytest.mark.slow
def test_the_script_writes_five_figures_and_the_table(script, table, tmp_path, capsys):
    script.main(["--out", str(tmp_path), "--draws", "2"])
    printed = capsys.readouterr().out.splitlines()
    for row, draws in table.items():
        line = next(line for line in printed if line.strip().startswith(row))
        means = [float(number) for number in re.findall(r"([\d.]+) \+-", line)]
        assert means == pytest.approx(draws[:, :2].mean(1).tolist(), abs=0.05)
    for number in range(1, 6):
        with Image.open(tmp_path / f"paper-{number}.png") as image:
            assert len(image.getcolors()) > 10
