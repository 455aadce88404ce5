"""Variations on a triangle of lines, each of which turns on one rule of PyPSA's."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa


def triangle(direct: str = "Line", buses: dict[str, Any] | None = None, **changes: Any) -> pypsa.Network:
    """120 MW at c, from a at 10 $/MWh or from c at 50. ``changes`` are to the branch from a to c."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"], **({"v_nom": 110.0} if buses is None else buses))
    n.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=10.0, r=1.0, s_nom=100.0)
    branch = {"x": 10.0 if direct == "Line" else 0.05, "s_nom": 60.0} | changes
    n.add(direct, "ac", bus0="a", bus1="c", **branch)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=200.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="c", p_set=120.0)
    return n


def day(objective: Any = 1.0, stores: Any = 1.0) -> pypsa.Network:
    n = triangle()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="h"))
    n.snapshot_weightings["objective"], n.snapshot_weightings["stores"] = objective, stores
    n.loads_t.p_set["town"] = [40.0, 130.0, 70.0, 150.0]
    return n


def hours() -> Iterator[tuple[str, pypsa.Network]]:
    yield "default-v-nom", triangle(buses={})
    yield "type-overrides-x", triangle(type="243-AL1/39-ST1A 110.0", length=80.0)
    yield "parallel-type", triangle(type="243-AL1/39-ST1A 110.0", length=60.0, num_parallel=2, x=0.0)
    n = triangle(type="mine", length=20.0)
    n.add("LineType", "mine", x_per_length=0.35)
    yield "own-type", n
    yield "transformer-type", triangle("Transformer", type="100 MVA 220/110 kV", tap_position=3, s_max_pu=0.5)
    n = triangle("Transformer", type="mine", tap_position=3, num_parallel=2)
    size = {"s_nom": 50.0, "vsc": 9.0, "vscr": 2.0, "i0": 1.0, "pfe": 30.0}
    n.add("TransformerType", "mine", **size, tap_neutral=1, tap_step=2.5, phase_shift=1.0)
    yield "own-transformer-type", n
    yield "no-share-of-rating", triangle(s_max_pu=0.0)
    yield "no-rating", triangle(s_nom=0.0)
    yield "set-capacity", triangle(s_nom_extendable=True, s_nom_set=70.0)
    yield "phase-shift", triangle("Transformer", phase_shift=2.0)
    yield "angle-limit", triangle("Transformer", phase_shift=-1.0, v_ang_max=1.5)
    yield "direct-current", triangle(buses={"v_nom": 110.0, "carrier": "DC"}, r=1.5, v_ang_max=0.01)


def days() -> Iterator[tuple[str, pypsa.Network]]:
    n = day(objective=[1.0, 2.0, 3.0, 0.5])
    n.generators_t.p_max_pu["cheap"] = [1.0, 0.3, 1.0, 1.0]
    n.generators_t.p_min_pu["dear"] = [0.05, 0.0, 0.0, 0.0]
    n.generators_t.marginal_cost["dear"] = [50.0, 60.0, 5.0, 70.0]
    n.generators_t.marginal_cost_quadratic["cheap"] = [0.0, 0.1, 0.0, 0.05]
    n.lines_t.s_max_pu["ac"] = [1.0, 1.0, 1.0, 0.7]
    yield "series", n

    n = day(objective=3.0, stores=2.0)
    n.generators.loc["cheap", ["ramp_limit_up", "ramp_limit_down"]] = 0.11, 0.035
    buyer = {"sign": -0.001, "p_nom": 3e4, "marginal_cost": -0.03}  # in kW
    n.add("Generator", "buyer", bus="a", **buyer, ramp_limit_up=0.17, ramp_limit_down=0.45)
    yield "ramps", n

    unit = {"bus": "c", "p_nom": 20.0, "max_hours": 3.0, "standing_loss": 0.05, "marginal_cost": 2.0}
    unit |= {"efficiency_store": 0.9, "efficiency_dispatch": 0.8, "p_min_pu": -0.7, "p_max_pu": 0.9}
    n = day(objective=2.0, stores=[3.0, 1.0, 2.0, 1.0])
    n.add("StorageUnit", "full", **unit, state_of_charge_initial=60.0, marginal_cost_storage=0.3)
    yield "initial-level", n

    n = day()
    n.add("StorageUnit", "cyclic", **unit, cyclic_state_of_charge=True)
    n.add("StorageUnit", "off", **unit, active=False)
    yield "cyclic", n

    n = day(stores=2.0)
    water = {"inflow": [70.0, 0.0, 5.0, -4.0], "state_of_charge_set": [np.nan, np.nan, 45.0, np.nan]}
    n.add("StorageUnit", "dam", **unit | {"efficiency_store": 0.0, "p_min_pu": 0.0}, **water)
    yield "inflow-and-pin", n

    n = day(objective=2.0)
    costs = {"marginal_cost": 0.004, "marginal_cost_storage": 0.0005, "standing_loss": 0.02}
    levels = {"e_min_pu": [0.0, 0.3, 0.0, 0.0], "e_max_pu": [0.8, 1.0, 0.6, 1.0]}
    end = [np.nan, np.nan, np.nan, 5e3]
    n.add("Store", "tank", bus="c", sign=0.001, e_nom=5e4, e_initial=1e4, e_set=end, **costs, **levels)
    n.add("StorageUnit", "tank", **unit)
    yield "store", n


def _solution(n: pypsa.Network) -> dict[str, Any]:
    status = n.optimize(solver_name="highs", include_objective_constant=False, log_to_console=False)
    if status != ("ok", "optimal"):
        raise RuntimeError(f"PyPSA ended with {status}")
    flow = np.hstack([n.lines_t.p0, n.transformers_t.p0])
    return {
        "objective": round(n.objective, 7),
        "flow": flow.round(7).tolist(),
        "lmp": n.buses_t.marginal_price.to_numpy().round(7).tolist(),
    }


def solved(fixtures: Path) -> dict[str, dict[str, Any]]:
    pypsa.options.general.allow_network_requests = False
    logging.disable(logging.WARNING)
    cases = {"mixed": _solution(pypsa.Network(fixtures / "pypsa"))}
    for name, n in (*hours(), *days()):
        with tempfile.TemporaryDirectory() as folder:
            n.export_to_csv_folder(folder)  # before the solve, which would fill in what types decide
            files = {path.name: path.read_text() for path in sorted(Path(folder).glob("*.csv"))}
        cases[name] = _solution(n) | {"files": files}
    return cases
