"""The benchmark's peers solve the same problems as diffopf, and a race can be lost."""

import importlib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import diffopf


@pytest.fixture
def bench(monkeypatch):
    for name in ("piqp", "highspy", "threadpoolctl"):
        pytest.importorskip(name)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    names = ("against_layers", "layers", "peers", "rounds", "solvers", "stages", "statements", "workloads")
    return SimpleNamespace(**{name: importlib.import_module(f"bench.{name}") for name in names})


def objective_of(work, **options):
    return float(work.solve(work.layer(**options)).objective)


def reaches(entry):
    status, x = entry.prepare(entry.program)()
    assert status == "solved"
    assert entry.program.violation(x) < 1e-3
    return entry.program.objective(x)


def tight_day(bench):
    """Three periods in which ramps and a store matter, with one generator fixed."""
    hour = bench.workloads.paper(3, 20)
    generators, ramp = hour.grid.generators, np.full(6, 0.3)
    p_min, p_max = (np.r_[bound[:-1], 10.0] for bound in (generators.p_min, generators.p_max))
    grid = replace(
        hour.grid,
        generators=replace(generators, p_min=p_min, p_max=p_max, ramp_up=ramp, ramp_down=2 * ramp),
        storage=diffopf.Storage([8], 5.0, 8.0, 0.98, 0.95, 0.01),
    )
    load = hour.load * torch.tensor([0.7, 1.3, 1.0])[:, None]
    return replace(hour, grid=grid, scenarios=hour.scenarios.transpose(0, 1)[None], load=load[None])


@pytest.mark.parametrize("form", ["angles", "flows", "PTDF"])
def test_solvers_agree_on_a_day_with_shedding(bench, form):
    work = replace(tight_day(bench), shed_price=5.0)
    out = work.solve(work.layer())
    assert out.shed.sum() > 0.1
    assert out.discharge.sum() > 0.1
    assert out.generation.diff(dim=1).max() == pytest.approx(0.3, abs=1e-4)
    program = bench.statements.Statement(work).whole(0, form).for_solvers()
    for solver in (bench.solvers.with_piqp, bench.solvers.with_clarabel):
        assert reaches(bench.solvers.Entry("", program, solver)) == pytest.approx(float(out.objective), 1e-6)


@pytest.mark.parametrize("form", ["angles", "PTDF"])
def test_the_cvxpy_statement_agrees_on_a_day(bench, form):
    work = tight_day(bench)
    direct = bench.peers.DirectAP1(work, form)
    scenarios, load, mu = direct.parameters
    scenarios.value, load.value, mu.value = work.scenarios[0].flatten(1).numpy(), work.load.ravel().numpy(), 1
    direct.problem.solve("CLARABEL", ignore_dpp=True)
    sources, expected = torch.tensor(direct.sources.value)[None], torch.tensor([objective_of(work)])
    assert direct.objective_error(sources, expected) < 1e-6
    assert direct.objective_error(1.01 * sources, expected) == np.inf


def test_rounds_reach_the_secure_objective(bench):
    hour = bench.workloads.paper(1, 1)
    work = replace(hour, farms=None, load=1.2 * hour.load, shed_price=100.0)
    secure = objective_of(work, outages="all")
    assert secure > 1.001 * objective_of(work)
    for entry in bench.rounds.entries(bench.statements.Statement(work, work.layer(outages="all").outages)):
        assert reaches(entry) == pytest.approx(secure, 1e-6), entry.name


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_only_a_right_answer_in_time_wins(bench):
    solvers, work = bench.solvers, bench.workloads.paper(1, 20)
    program = bench.statements.Statement(work).whole(0, "angles").for_solvers()
    entries = [
        solvers.Entry("dearer", replace(program, constant=program.constant + 1), solvers.with_piqp),
        solvers.Entry("infeasible", replace(program, upper=program.lower.clip(0) + 1e-3), solvers.with_piqp),
        solvers.Entry("right", program, solvers.with_piqp),
        solvers.Entry("endless", program, lambda _: lambda: sum(range(10**12))),
    ]
    finishes = solvers.race(entries, objective_of(work), float(work.load.sum()), 30.0)
    assert [finish.verdict for finish in finishes] == ["other objective", "infeasible", "right", "stopped"]
    assert solvers.winner(finishes).name == "right"


@pytest.mark.parametrize("mean_weight", [0.0, 0.5])
def test_peers_reach_the_two_stage_objective(bench, mean_weight):
    workloads, stages = bench.workloads, bench.stages
    hour = workloads.rts_gmlc_hour(workloads.HOURS[2], 3)
    grid = replace(hour.grid, branches=replace(hour.grid.branches, limit=0.6 * hour.grid.branches.limit))
    work = workloads.in_two_stages(replace(hour, grid=grid, beta=0.5), mean_weight)
    expected = objective_of(work)
    without_lines = stages.Stages(work, "PTDF").program
    assert reaches(bench.solvers.Entry("", without_lines, bench.solvers.with_highs)) < (1 - 1e-5) * expected
    warm = stages.warm_entry("warm", work, replace(work, scenarios=work.scenarios / 2, load=0.9 * work.load))
    for entry in (*stages.cold_entries(work), warm):
        assert reaches(entry) == pytest.approx(expected, 1e-6), entry.name


def test_a_solver_agrees_on_a_daily_cap_and_on_reserves(bench):
    workloads, day, hour = bench.workloads, tight_day(bench), bench.workloads.rts_gmlc(1, 5)
    for plain, work in ((day, workloads.with_cap(day)), (hour, workloads.with_reserves(hour))):
        program = bench.statements.Statement(work).whole(0, "angles").for_solvers()
        found = reaches(bench.solvers.Entry("", program, bench.solvers.with_piqp))
        assert found == pytest.approx(objective_of(work), 1e-6)
        assert found > (1 + 1e-4) * objective_of(plain)


@pytest.mark.filterwarnings("ignore")
def test_a_right_layer_confirms_the_gradient_and_refutes_another(bench):
    pytest.importorskip("diffapqp")
    job = bench.against_layers.jobs_of(bench.workloads.paper(1, 50))["PTDF"]
    for factor, error in ((1, 0.0), (2, 0.5)):
        (entry,) = bench.layers.entries("DiffAPQP", {"": job._replace(gradient=factor * job.gradient)})
        solve = entry.prepare(entry.program)
        solve()
        assert solve.gradient_error == pytest.approx(error, abs=1e-4)
