"""The limits that a PyPSA file brings: sums over its snapshots, ramps, efficiencies and its schedule."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from support.cases import BACKENDS
from support.pypsa_networks import optimize, random_network
from support.references import load_noting
from support.stored import assert_same_csv

import diffopf
from diffopf.cli.main import main


def layer_of(grid, backend="auto", **options):
    timeline = grid.timeline
    return diffopf.MultiPeriodLayer(
        grid, None, backend, period_hours=timeline.hours, cost_hours=timeline.cost_hours, **options
    )


@pytest.mark.filterwarnings("ignore:Storage charges and discharges at once")  # it is cheaper than spilling
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 11))])
def test_random_networks_agree_with_optimize(pypsa, seed):
    live = random_network(pypsa, seed)
    grid, notes = load_noting(live)
    assert all(note.startswith("one period") for note in notes.splitlines()), notes
    assert optimize(live)
    for backend in BACKENDS:
        out = layer_of(grid, backend)(**grid.timeline.arguments)
        assert out.objective.item() == approx(live.objective, rel=1e-7)
        assert out.generation.numpy() == approx(
            (live.generators_t.p * live.generators.sign).to_numpy(), abs=1e-2
        )
        assert out.flow.numpy() == approx(live.lines_t.p0.to_numpy(), abs=1e-2)
        assert out.lmp[:, :4].numpy() == approx(live.buses_t.marginal_price.to_numpy()[:, :4], abs=1e-2)
        assert out.total_price[:4].numpy() == approx(
            -live.global_constraints.mu.to_numpy(), rel=1e-4, abs=1e-3
        )


TOWN = {
    "snapshots": "name,objective,stores,generators\n0,2,1,3\n1,2,1,3\n2,2,1,3",
    "buses": "name\na\nb",
    "loads": "name,bus,p_set\ntown,a,100",
    "carriers": "name,co2_emissions\ncoal,0.4\nclean,",
    "generators": "name,bus,p_nom,marginal_cost,carrier,efficiency\na,a,80,12,coal,0.5\nb,a,90,90,clean,",
}
CAP = "name,sense,constant\nco2,<=,360"  # 450 MWh of coal, which is 50 MW in each snapshot


def town(folder, **tables):
    for name, text in (TOWN | tables).items():
        (folder / f"{name}.csv").write_text(text)
    return load_noting(folder)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_cap_has_its_price_and_gradient_in_each_member(tmp_path, backend):
    grid, notes = town(tmp_path, global_constraints=CAP)
    assert "one period leaves out the limits on sums over all snapshots (co2)" in notes
    cap = torch.tensor([[360.0], [1000.0]], dtype=torch.float64, requires_grad=True)
    out = layer_of(grid, backend)(**grid.timeline.arguments | {"total_max": cap})
    out.objective.sum().backward()
    assert out.objective.tolist() == approx([6 * (50 * 12 + 50 * 90), 6 * (80 * 12 + 20 * 90)])
    assert out.total[:, 0].tolist() == approx([360, 576])
    price = 2 * (90 - 12) / (3 * 0.8)
    assert out.total_price[:, 0].tolist() == approx([price, 0], abs=1e-4)
    assert out.to_frames()["totals"].loc[(1, "co2"), "total"] == approx(576)
    assert cap.grad[:, 0].tolist() == approx([-price, 0], abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("limit", "words"), [("<=,60", "'co2' is 12 above its total_max"), (">=,600", "24 below its total_min")]
)
def test_a_limit_that_cannot_be_met_is_named(tmp_path, backend, limit, words):
    grid, _ = town(tmp_path, global_constraints=f"name,sense,constant\nco2,{limit}")
    with pytest.raises(diffopf.InfeasibleError, match=words):
        layer_of(grid, backend)(**grid.timeline.arguments)


@pytest.mark.parametrize(("sense", "fuel", "drawn"), [("<=", 5, 60), (">=", 200, 60), ("<=", 200, 0)])
def test_a_huge_store_counts_by_what_it_loses(tmp_path, sense, fuel, drawn):
    stores = f"name,bus,carrier,marginal_cost,e_nom,e_initial\ntank,a,oil,{fuel},1e9,1e9"
    limit = f"name,type,carrier_attribute,sense,constant\noil,operational_limit,oil,{sense},60"
    grid, _ = town(tmp_path, stores=stores, global_constraints=limit, loads="name,bus,p_set\ntown,a,170")
    out = layer_of(grid)(**grid.timeline.arguments)
    assert out.total.item() == approx(drawn, abs=1e-3)
    assert out.objective.item() == approx(6 * (80 * 12 + 90 * 90) + 2 * drawn * (fuel - 90))


def test_a_limit_on_all_periods_is_never_left_out_in_silence(tmp_path, capsys):
    grid, _ = town(tmp_path, global_constraints=CAP)
    layer, load = diffopf.MultiPeriodLayer(grid), np.tile(grid.load, (2, 1))
    with pytest.warns(diffopf.DiffopfWarning, match=r"3 periods are left out \(co2\)"):
        assert layer(load=load).total is None
    with pytest.raises(diffopf.InputError, match="file's 3 periods, but the call has 2"):
        layer(load=load, total_max=360.0)
    for flags, words in (([], "one period leaves out"), (["--periods", "2"], "are left out (co2)")):
        assert main(["solve", str(tmp_path), *flags]) == 0
        assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("primary_energy,nox,<=,", "has no effect: no generator or store has nox"),
        ("tech_capacity_expansion_limit,coal,<=,", "of the type tech_capacity_expansion_limit"),
        ("primary_energy,co2_emissions,<=,2030", "on one investment period"),
    ],
)
def test_a_global_constraint_that_is_not_kept_is_named(tmp_path, row, words):
    grid, notes = town(
        tmp_path, global_constraints=f"name,type,carrier_attribute,sense,investment_period\nx,{row}"
    )
    assert grid.totals is None and words in notes


def test_tables_files_and_the_report_show_each_limit_with_its_price(tmp_path, capsys):
    (folder := tmp_path / "network").mkdir()
    town(folder, global_constraints=CAP.replace("co2", "<co2>"))
    solve = ["solve", str(folder), "--periods", "all", "--out"]
    assert main([*solve, str(tmp_path / "day.json"), "--report", str(tmp_path / "day.html")]) == 0
    printed = capsys.readouterr()
    assert ["<co2>", "360.000", "-", "360.000", "65.000"] in map(str.split, printed.out.splitlines())
    assert "sums" not in printed.err
    assert "&lt;co2&gt;" in (tmp_path / "day.html").read_text(encoding="utf-8")
    stored = json.loads((tmp_path / "day.json").read_text())["totals"]
    assert (stored["limit"], stored["total_price"]) == (["<co2>"], approx([65]))
    assert main([*solve, str(tmp_path / "day.csv")]) == 0
    assert_same_csv(tmp_path / "day.csv", "dispatch-v3-totals.csv")
    lines = pd.read_csv(tmp_path / "day.csv").query("table == 'totals'").set_index("quantity")["value"]
    assert lines.to_dict() == approx({"total_max": 360, "total": 360, "total_price": 65})


def test_slips_in_the_tables_of_a_cap_are_named(tmp_path):
    _, notes = town(
        tmp_path, global_constraints="name,sense,limit\nco2,<=,9", carriers="name,co2_emissions\ncoal,1"
    )
    assert "global_constraints: limit" in notes and "carrier clean is not among the carriers" in notes
    with pytest.raises(diffopf.InputError, match="co2: constant is NaN"):
        town(tmp_path, global_constraints=CAP.replace("360", "NaN"))


def test_a_links_ramp_that_cannot_be_met_is_named(tmp_path):
    links = "name,bus0,bus1,p_nom,ramp_limit_up,p_init\ncable,a,b,100,0.1,5"
    grid, _ = town(tmp_path, links=links, loads="name,bus,p_set\ntown,b,20")
    with pytest.raises(
        diffopf.InfeasibleError, match=r"period 1 .* dcline row 1 must exceed dc_max_rise by 5\.00"
    ):
        layer_of(grid)(**grid.timeline.arguments)


def test_efficiencies_are_constants_that_may_change_between_calls(tmp_path):
    links = "name,bus0,bus1,p_nom\ncable,a,b,100"
    grid, _ = town(tmp_path, links=links, loads="name,bus,p_set\ntown,b,20")
    layer = layer_of(grid)
    for shares in ([0.5, 0.8, 1.0], [1.0, 0.4, 0.5]):
        out = layer(dc_efficiency=np.array(shares)[:, None])
        assert out.generation[:, 0].tolist() == approx([20 / share for share in shares])
    with pytest.raises(diffopf.InputError, match="made with dc_efficiency"):
        diffopf.RedispatchLayer(grid, reach=5.0)(out)
    with pytest.raises(diffopf.InputError, match=r"batch axes \[2\], but all members share it"):
        layer(dc_efficiency=np.ones((2, 3, 1)))
    with pytest.raises(diffopf.InputError, match="is a constant that has no gradient"):
        layer(dc_efficiency=torch.ones(3, 1, requires_grad=True))


def test_a_redispatch_pays_for_what_the_plan_spills(tmp_path):
    units = "name,bus,p_nom,p_min_pu,max_hours,inflow,spill_cost\nlake,a,10,0,0,25,3"
    grid, _ = town(tmp_path, storage_units=units)
    plan = layer_of(grid)(**grid.timeline.arguments)
    assert plan.objective.item() == approx(6 * (80 * 12 + 10 * 90 + 15 * 3))
    assert diffopf.RedispatchLayer(grid, reach=5.0)(plan).objective.item() == approx(plan.objective.item())


@pytest.mark.parametrize("load", [[20.0, 100.0, 110.0, 112.0], [20.0]])
def test_a_solved_status_is_the_schedule(pypsa, load):
    live = pypsa.Network()
    live.set_snapshots(range(len(load)))
    live.add("Bus", "a")
    live.add("Load", "town", bus="a", p_set=load if len(load) > 1 else load[0])
    unit = {"committable": True, "p_min_pu": 0.5, "ramp_limit_up": 0.05}
    live.add("Generator", "cheap", bus="a", p_nom=120.0, marginal_cost=12.0, **unit)
    live.add("Generator", "dear", bus="a", p_nom=80.0, marginal_cost=90.0)
    assert "without a solved status of 0 or 1 are taken as on" in load_noting(live)[1]
    assert optimize(live)
    grid, notes = load_noting(live)
    assert "run as their solved status says, with no start-up" in notes
    assert grid.timeline.arguments["on"].tolist() == [[demand > 60, True] for demand in load]
    assert layer_of(grid)(**grid.timeline.arguments).objective.item() == approx(live.objective)
    assert diffopf.solve(grid).generation.tolist() == approx([0, 20])
    # A call's own commitment starts the unit, within the bounds that the file gives it.
    demand = {"load": [100.0], "on": [[True, True], [False, True]], "shed_price": 500.0}
    assert diffopf.solve(grid, **demand).generation.flatten().tolist() == approx([100, 0, 0, 80], abs=1e-6)
    with pytest.raises(diffopf.InfeasibleError):
        diffopf.solve(grid, on=[True, True])  # 20 MW is below its least output
