"""PyPSA's snapshots, ramps and storage, from folders, .nc files and live networks."""

import warnings

import numpy as np
import pytest
from pytest import approx
from support.grid_cases import assert_same_grid
from support.references import PYPSA, load_noting, pypsa_folder, solve_periods

from diffopf import InputError, MultiPeriodLayer, load_grid, solve
from diffopf.errors import OnePeriodWarning
from diffopf.grid.formats.pypsa import files, table

DAYS = [name for name, case in PYPSA.items() if len(case["flow"]) > 1]


def series(name, *values):
    return f",{name}\n" + "".join(f"{row},{value}\n" for row, value in enumerate(values))


@pytest.mark.parametrize("name", DAYS)
def test_agrees_with_optimize(tmp_path, name):
    grid, notes = load_noting(pypsa_folder(name, tmp_path))
    out = solve_periods(grid)
    assert out.objective.item() == approx(PYPSA[name]["objective"], rel=1e-7)
    assert out.lmp.numpy() == approx(np.array(PYPSA[name]["lmp"]), abs=1e-3)
    assert len(notes.splitlines()) == 1  # on what one period leaves out


def test_the_timeline_holds_what_varies(tmp_path):
    grid, notes = load_noting(folder := pypsa_folder("series", tmp_path))
    timeline = grid.timeline
    assert timeline.label[1] == "2030-01-01 01:00:00"
    assert (timeline.hours.tolist(), timeline.cost_hours.tolist()) == ([1] * 4, [1, 2, 3, 0.5])
    assert timeline.arguments["load"][:, 2].tolist() == [40, 130, 70, 150]
    assert timeline.arguments["line_limit"][:, 2].tolist() == [60, 60, 60, 42]
    own = {"load": grid.load, "line_limit": grid.branches.limit}
    own |= {"p_min": grid.generators.p_min, "p_max": grid.generators.p_max}
    costs = {"linear_cost": grid.generators.cost.linear, "quadratic_cost": grid.generators.cost.quadratic}
    np.testing.assert_equal({key: values[0] for key, values in timeline.arguments.items()}, own | costs)
    assert notes.startswith("one period takes the first of 4 snapshots; --periods all")
    assert load_noting(folder, costs=[1, 2])[0].timeline.arguments.keys() == own.keys()


def test_ramps_are_per_hour_of_the_power_injected(tmp_path):
    folder = pypsa_folder("ramps", tmp_path)
    generators = load_noting(folder)[0].generators
    assert generators.ramp_up == approx([11, np.inf, 6.75])
    assert generators.ramp_down == approx([3.5, np.inf, 2.55])
    (folder / "snapshots.csv").write_text("name,weightings\na,9\nb,1\nc,4\nd,1\n")  # as old versions wrote it
    grid, notes = load_noting(folder)
    assert grid.timeline.label == ("a", "b", "c", "d")
    assert grid.timeline.cost_hours.tolist() == [9, 1, 4, 1]
    assert grid.generators.ramp_up[0] == approx(22)  # that of the shortest snapshots, so it holds none back
    assert grid.timeline.arguments["max_rise"][:, 0] == approx([22] * 4)
    assert "ramp" not in notes


def test_the_initial_level_is_raised_by_the_loss_that_pypsa_spares_it(tmp_path):
    grid, _ = load_noting(pypsa_folder("initial-level", tmp_path))
    assert grid.storage.initial_energy * 0.95**3 == approx([60])


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("storage_units-marginal_cost", series("cyclic", 1, 1, 0.5, 1), "first value in every period"),
        ("storage_units-p_set", series("cyclic", "", 3, "", ""), "no set power"),
        ("storage_units-efficiency_dispatch", series("cyclic", 1, 1, 2, 1), "(0, 1] is left out (cyclic)"),
        ("storage_units-state_of_charge_set", series("cyclic", "", 61, "", ""), "no level within its limits"),
        ("loads-p_set", series("town", 1, "", 3, 4), "filled with the static value (loads.p_set: town)"),
        ("loads-p_set", series("twon", 1, 2, 3, 4), "p_set for twon is not used"),
    ],
)
def test_what_the_timeline_cannot_hold_is_named(tmp_path, file, text, message):
    folder = pypsa_folder("cyclic", tmp_path)
    (folder / f"{file}.csv").write_text(text)
    assert message in load_noting(folder)[1]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("loads-p_set", series("town", 40, 50), "2 rows for 4 snapshots"),
        ("loads-p_set", series("town", 40, 50, "x", 60), "loads-p_set.csv, row 2"),
        ("snapshots", series("objective", 1, 0, 1, 1), "a weighting is not a positive"),
        ("snapshots", series("stores", 1, "", 1, 1), "a weighting is not a positive"),
        ("storage_units-inflow", series("dam"), "0 rows for 4 snapshots"),
        (None, None, "over the limit of 11 values"),
    ],
)
def test_the_first_snapshot_loads_whatever_the_rest(tmp_path, monkeypatch, file, text, message):
    folder = pypsa_folder("inflow-and-pin", tmp_path)
    if file:
        (folder / f"{file}.csv").write_text(text)
    else:
        monkeypatch.setattr(table, "MAX_TIME_VALUES", 11)
    grid, notes = load_noting(folder)
    assert (grid.load.tolist(), grid.timeline) == ([0, 0, 40], None)
    assert "only the first of 4 snapshots is read" in notes
    assert message in notes


def small_network(parent, load, **tables):
    """A town with this load in each hour, a cheap and a dear generator, and further tables."""
    tables = {
        "snapshots": series("objective", *[1] * len(load)),
        "buses": "name\na\nfuel",
        "loads": "name,bus\ntown,a",
        "loads-p_set": series("town", *load),
        "generators": "name,bus,p_nom,marginal_cost\ncheap,a,80,12\ndear,a,200,90",
    } | tables
    for name, text in tables.items():
        (parent / f"{name}.csv").write_text(text)
    return load_noting(parent)


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("stores", "e_nom,e_min_pu,e_max_pu\ngas,fuel,15,inf,-1,0"),
        ("stores", "e_nom,e_initial\ngas,fuel,15,1e9,1e9"),
        ("stores", "e_nom,e_initial\ngas,fuel,15,inf,80"),
        ("storage_units", "p_nom,max_hours,state_of_charge_initial\ngas,fuel,15,99,inf,80\nnone,a,0,0,inf,0"),
    ],
)
def test_huge_and_unlimited_stores(tmp_path, table, text):
    links = "name,bus0,bus1,efficiency,p_nom\nturbine,fuel,a,0.5,100"
    stores = {table: f"name,bus,marginal_cost,{text}"}
    grid, notes = small_network(tmp_path, [40, 70, 120, 60], links=links, **stores)
    assert "left out" not in notes
    # The cheap generator gives 250 MWh. The 40 that it cannot give take 80 MWh of fuel.
    assert solve_periods(grid).objective.item() == approx(250 * 12 + 80 * 15)


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
def test_a_store_without_losses_or_capacity_does_not_cycle(tmp_path, backend):
    tables = {
        "generators": "name,bus,p_nom,marginal_cost\ncheap,a,80,12\ndear,a,90000,90",
        "links": "name,bus0,bus1,efficiency\nelectrolyser,a,fuel,0.7\ncell,fuel,a,0.55",
        "stores": "name,bus,e_cyclic\ntank,fuel,True",
    }
    load = 40_000 + 9_000 * np.sin(np.arange(168))
    grid, _ = small_network(tmp_path, load, **tables)
    out = MultiPeriodLayer(grid, backend=backend)(**grid.timeline.arguments)
    assert out.objective.item() == approx((90 * load - 80 * 78).sum())
    assert out.charge.minimum(out.discharge).max() == 0


def test_a_lake_with_room_spills_nothing(tmp_path):
    tables = {
        "generators": "name,bus,p_nom,marginal_cost\ndear,a,200,90",
        "storage_units": "name,bus,p_nom,p_min_pu,max_hours,inflow\nlake,a,80,0,10,100",
    }
    grid, _ = small_network(tmp_path, [30, 30, 30], **tables)
    out = solve_periods(grid)
    assert out.spill.abs().max().item() < 1e-3
    assert out.energy[-1].item() == approx(3 * (100 - 30), abs=1e-3)


@pytest.mark.parametrize("name", ["store", "own-transformer-type"])
def test_nc_files_and_live_networks_read_as_their_folders(tmp_path, pypsa, name):
    folder = pypsa_folder(name, tmp_path)
    with warnings.catch_warnings(action="ignore"):
        live = pypsa.Network(folder)
        live.export_to_netcdf(tmp_path / "network.nc")
    expected, notes = load_noting(folder)
    for source in (live, tmp_path / "network.nc"):
        grid, same_notes = load_noting(source)
        assert_same_grid(grid, expected)
        assert same_notes == notes


def test_a_live_network_has_its_own_edits(pypsa):
    live = pypsa.Network()
    live.add("Bus", ["a", "b"], v_nom=10.0)
    live.add("Line", "ab", bus0="a", bus1="b", type="243-AL1/39-ST1A 110.0", length=2.0, s_nom=5.0)
    live.add("Generator", ["g", "h"], bus="a", p_nom=9.0, marginal_cost=1.0, carrier=["gas", ""])
    live.line_types.loc["243-AL1/39-ST1A 110.0", "x_per_length"] = 0.25
    grid = load_grid(live)
    assert (grid.branches.susceptance.tolist(), grid.generators.kind) == (approx([200]), ("gas", "other"))
    assert live.lines.x.tolist() == [0]
    live.set_scenarios(["dry", "wet"])
    with pytest.raises(InputError, match="scenarios"):
        load_grid(live)


def two_generators(pypsa):
    live = pypsa.Network()
    live.add("Bus", "a")
    live.add("Load", "town", bus="a", p_set=100.0)
    live.add("Generator", ["cheap", "dear"], bus="a", p_nom=80.0, marginal_cost=[12.0, 90.0])
    return live


def in_each_form(live, parent):
    with warnings.catch_warnings(action="ignore"):
        live.export_to_netcdf(parent / "network.nc")
        live.export_to_csv_folder(parent / "network")
    return live, parent / "network.nc", parent / "network"


def test_investment_periods_are_refused_before_any_solve(tmp_path, pypsa):
    live = two_generators(pypsa)
    live.set_investment_periods([2030, 2040])
    for source in in_each_form(live, tmp_path):
        with pytest.raises(InputError, match="investment periods"):
            load_grid(source)


@pytest.mark.parametrize(
    ("file", "text"),
    [("snapshots", "period,timestep\n2030,now\n"), ("investment_periods", "period,years\n2030,10\n")],
)
def test_either_table_shows_investment_periods(tmp_path, file, text):
    folder = pypsa_folder("own-type", tmp_path)
    (folder / "network.csv").write_text("name,_multi_invest\nsolved before its periods were removed,1\n")
    (folder / "investment_periods.csv").write_text("period,objective,years\n")  # as old versions wrote it
    assert solve(load_grid(folder)).objective.item() == approx(PYPSA["own-type"]["objective"])
    (folder / f"{file}.csv").write_text(text)
    with pytest.raises(InputError, match="investment periods"):
        load_grid(folder)


def test_one_snapshot_keeps_its_weight(tmp_path, pypsa):
    live = two_generators(pypsa)
    live.snapshot_weightings.loc[:, :] = 24.0
    for source in in_each_form(live, tmp_path):
        with pytest.warns(OnePeriodWarning, match=r"in \$/h, but PyPSA's is for the snapshot's 24 hours"):
            grid = load_grid(source)
        assert solve(grid).objective.item() == approx(80 * 12 + 20 * 90)
        assert solve_periods(grid).objective.item() == approx(66_240)


def test_one_named_snapshot_is_a_timeline(tmp_path):
    folder = pypsa_folder("own-type", tmp_path)
    (folder / "snapshots.csv").write_text("snapshot,objective\n2031-03-01 12:00,1\n")
    assert load_grid(folder).timeline.label == ("2031-03-01 12:00",)


def test_bad_nc_files(tmp_path, monkeypatch, pypsa):
    import xarray

    path = tmp_path / "network.nc"
    with pytest.raises(InputError, match="No such file"):
        load_grid(path)
    xarray.Dataset({"wind": ("time", [1.0])}).to_netcdf(path)
    with pytest.raises(InputError, match="holds no PyPSA network"):
        load_grid(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="not a whole NetCDF file"):
        load_grid(path)
    monkeypatch.setattr(files, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'diffopf\[pypsa\]'"):
        load_grid(path)
