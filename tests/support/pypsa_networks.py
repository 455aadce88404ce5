"""Seeded PyPSA networks that mix all of the limits that such a file can bring, and their optimum."""

import warnings

import numpy as np
import pandas as pd

PERIODS = 6


def optimize(network):
    """Whether PyPSA found the optimum, which it leaves in the network."""
    with warnings.catch_warnings(action="ignore"):
        _, condition = network.optimize(include_objective_constant=False, log_to_console=False)
    return condition == "optimal"


def random_network(pypsa, seed):
    """Three buses in a ring, one behind a link, and a tank of fuel. Dear backups keep it feasible."""
    rng, n = np.random.default_rng([seed, 3]), pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=PERIODS, freq="h"))
    for weighting in n.snapshot_weightings:
        n.snapshot_weightings[weighting] = rng.uniform(0.5, 3, PERIODS) if seed % 3 else 2.0

    def varying(low, high):
        """A number or a series."""
        return rng.uniform(low, high, PERIODS) if rng.random() < 0.6 else rng.uniform(low, high)

    def ramps(initial):
        limits = {f"ramp_limit_{way}": varying(0.1, 0.4) for way in ("up", "down") if rng.random() < 0.8}
        for share in limits.values():
            if np.ndim(share) and rng.random() < 0.5:
                share[rng.integers(PERIODS)] = np.nan
        return limits | ({"p_init": initial * rng.uniform(0.5, 1)} if rng.random() < 0.6 else {})

    n.add("Carrier", ["AC", "coal", "gas", "oil", "water"], co2_emissions=[0, 0.34, 0.2, 0.27, 0])
    n.carriers["SO2 content"] = [0, 2e-3, 0, 1e-3, 0]
    n.add("Bus", ["a", "b", "c", "far"])
    n.add("Bus", "depot", carrier="oil")
    for start, end in ("ab", "bc", "ca"):
        n.add("Line", start + end, bus0=start, bus1=end, x=rng.uniform(0.1, 0.3), s_nom=rng.uniform(30, 60))
    for bus in ("a", "b", "c", "far"):
        n.add("Load", bus, bus=bus, p_set=rng.uniform(25, 70, PERIODS))
        n.add("Generator", f"backup {bus}", bus=bus, p_nom=300, marginal_cost=rng.uniform(150, 200, PERIODS))
    for name, bus, carrier, price in (
        ("old", "a", "coal", 15),
        ("new", "b", "gas", 40),
        ("peak", "c", "gas", 70),
    ):
        unit = {"efficiency": varying(0.3, 0.6), "marginal_cost": price * rng.uniform(0.8, 1.2, PERIODS)}
        n.add("Generator", name, bus=bus, carrier=carrier, p_nom=90, **unit, **ramps(20))
    hours = n.snapshot_weightings["generators"].sum()
    n.generators.loc["peak", "e_sum_min"] = rng.uniform(3, 10) * hours
    n.generators.loc["new", "e_sum_max"] = rng.uniform(25, 50) * hours
    river = {"p_nom": 2e4, "sign": 1e-3, "marginal_cost": rng.uniform(4e-3, 6e-3, PERIODS)}  # in kW
    n.add("Generator", "river", bus="far", carrier="water", **river, **ramps(5e3))
    link = {"efficiency": varying(0.7, 1), "marginal_cost": rng.uniform(0.1, 1)}
    n.add("Link", "cable", bus0="a", bus1="far", p_nom=40, **link, **ramps(8))
    n.add("Link", "engine", bus0="depot", bus1="c", p_nom=50, efficiency=varying(0.3, 0.45), **ramps(5))
    tank = {"e_initial": rng.uniform(200, 400), "standing_loss": varying(0, 0.02)}
    n.add("Store", "tank", bus="depot", e_nom=400, marginal_cost=rng.uniform(5, 9), **tank)
    for name, bus, is_cyclic in (("lake", "b", False), ("pond", "c", True)):
        n.add(
            "StorageUnit",
            name,
            bus=bus,
            carrier="water",
            p_nom=15,
            p_max_pu=varying(0.5, 1),
            p_min_pu=varying(-0.6, -0.2),
            max_hours=3,
            cyclic_state_of_charge=is_cyclic,
            state_of_charge_initial=0 if is_cyclic else rng.uniform(20, 40),
            efficiency_store=varying(0.7, 0.95),
            efficiency_dispatch=varying(0.7, 0.95),
            standing_loss=varying(0, 0.03),
            inflow=rng.uniform(0, 30, PERIODS),
            spill_cost=varying(0.2, 1.5),
            marginal_cost=rng.uniform(1, 2),
        )

    def limit(name, kind, attribute, senses, hourly):
        fields = {"type": kind, "carrier_attribute": attribute, "sense": rng.choice(senses)}
        n.add("GlobalConstraint", name, constant=hourly * hours, **fields)

    limit("co2", "primary_energy", "co2_emissions", ["<=", "<=", "=="], rng.uniform(40, 55))
    limit("so2", "primary_energy", "SO2 content", ["<=", ">="], rng.uniform(0.1, 0.15))
    limit("water", "operational_limit", "water", ["<=", ">=", "=="], rng.uniform(4e3, 9e3))
    limit("oil", "operational_limit", "oil", ["<=", ">="], rng.uniform(3, 8))
    return n
