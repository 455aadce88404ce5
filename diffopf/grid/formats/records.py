"""powerio's network as rows under MATPOWER's column names, for a format's reader to complete."""

import io
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import powerio

from diffopf.errors import InputError
from diffopf.grid.columns import COLUMNS, check_row_count, table_of
from diffopf.grid.costs import FREE
from diffopf.grid.tables import ISOLATED, REFERENCE

Row = dict[str, Any]  # a column that is left out is 0; "cost" holds a MATPOWER cost row or None

_BUS_TYPES = {"PQ": 1, "PV": 2, "REF": REFERENCE, "ISOLATED": ISOLATED}
_RAMPS = {"RAMP_AGC": 6, "RAMP_10": 7, "RAMP_30": 8}  # their places in a generator's "caps"
# MATPOWER's name for each of powerio's keys that is read as it stands.
_COLUMN_OF = {
    **{"from_id": "F_BUS", "to_id": "T_BUS", "r": "BR_R", "x": "BR_X", "in_service": "BR_STATUS"},
    **{key: key.upper() for key in ("rate_a", "rate_c", "tap", "shift", "angmin", "angmax")},
}


@dataclass
class Records:
    base_mva: float
    bus: list[Row]
    gen: list[Row]
    branch: list[Row]
    dcline: list[Row]
    storage: list[Row] = field(default_factory=list)

    def add_stars(self, transformers: Iterable[tuple[list[Row], list[complex]]]) -> None:
        """Append a bus and three branches to it for each three-winding transformer.

        Each comes as its windings, which lack an impedance and a T_BUS, and the impedances in p.u. between
        windings 1 and 2, 2 and 3, and 3 and 1.
        """
        highest = max((bus["BUS_I"] for bus in self.bus), default=0)
        for star, (windings, pairs) in enumerate(transformers, start=highest + 1):
            is_live = any(row["BR_STATUS"] for row in windings)
            self.bus.append({"BUS_I": star, "BUS_TYPE": 1 if is_live else ISOLATED})
            for index, winding in enumerate(windings):
                leg = sum(pairs) / 2 - pairs[(index + 1) % 3]
                # A leg that cancels to rounding error is a tie.
                impedance = {"BR_R": round(leg.real, 14), "BR_X": round(leg.imag, 14)}
                self.branch.append(winding | impedance | {"T_BUS": star})

    def as_case(self) -> dict[str, Any]:
        """A PYPOWER dict. It has a gencost only if some generator has a cost."""
        case: dict[str, Any] = {"version": "2", "baseMVA": self.base_mva}
        for name, layout in COLUMNS.items():
            rows = getattr(self, name)
            case[name] = table_of(name, {column: [row.get(column, 0) for row in rows] for column in layout})
        if any(gen["cost"] for gen in self.gen):
            case["gencost"] = [gen["cost"] or [] for gen in self.gen]
        case["dclinecost"] = [line["cost"] or FREE for line in self.dcline]
        return case


def parse(
    text: str, token: str, notes: list[str], is_handled: Callable[[powerio.Diagnostic], bool] | None = None
) -> powerio.BalancedNetwork:
    """The network in a text. Findings that the reader does not handle go to ``notes``."""
    try:
        module = powerio.parse(io.StringIO(text), format=token)
    except powerio.PowerIOError as error:
        raise InputError(str(error).removeprefix(f"{getattr(error, 'code', '')}: ")) from None
    network = module.value
    if not isinstance(network, powerio.BalancedNetwork):
        raise InputError(f"it holds a {type(network).__name__}, not one network; save one network by itself")
    for finding in module.diagnostics:
        if is_handled and is_handled(finding):
            continue
        if finding.severity == "error":
            raise InputError(finding.message)
        if finding.severity == "warning":
            notes.append(finding.message)
    return network


def records_of(network: powerio.BalancedNetwork) -> Records:
    """Buses, generators, branches and DC lines in powerio's order, then switches as further branches."""
    check_row_count("bus", network.n_buses)
    check_row_count("gen", network.n_generators)
    check_row_count("branch", network.n_branches)
    buses: dict[int, Row] = {
        bus["id"]: defaultdict(float, BUS_I=bus["id"], BUS_TYPE=_BUS_TYPES[bus["kind"]], VA=bus["va"])
        for bus in network.buses
    }
    for load in network.loads:
        buses[load["bus"]]["PD"] += load["p"] if load["in_service"] else 0.0
    for shunt in network.shunts:
        buses[shunt["bus"]]["GS"] += shunt["g"] if shunt["in_service"] else 0.0
    generators = [
        {
            "GEN_BUS": gen["bus"],
            "GEN_STATUS": gen["in_service"],
            "PMIN": gen["pmin"],
            "PMAX": gen["pmax"],
            "cost": _cost_row(gen["cost"]),
            **{column: gen["caps"][place] or 0.0 for column, place in _RAMPS.items()},
        }
        for gen in network.generators
    ]
    branches = list(map(branch_row, network.branches))
    switches = [
        branch_row(switch) | {"BR_STATUS": switch["closed"], "RATE_A": switch["thermal_rating"] or 0.0}
        for switch in network.switches
    ]
    dc_lines = [
        {
            "F_BUS": line["from"],
            "T_BUS": line["to"],
            "BR_STATUS": line["in_service"],
            # powerio spells an infinite value here as text.
            **{key.upper(): float(line[key]) for key in ("pmin", "pmax", "loss0", "loss1")},
            "cost": _cost_row(line["cost"]),
        }
        for line in network.hvdc
    ]
    return Records(network.base_mva, list(buses.values()), generators, branches + switches, dc_lines)


def branch_row(element: Mapping[str, Any]) -> Row:
    """What one of powerio's branches, switches or windings has of a branch's columns."""
    return {column: element[key] for key, column in _COLUMN_OF.items() if key in element}


def require_numbers(element: Row, columns: str, name: str) -> None:
    """powerio reads a value that is missing, or is not a number, as 0."""
    for column in columns.split():
        value = element.get(column)
        if not isinstance(value, int | float) or math.isnan(value):
            raise InputError(
                f"{name}: {column} is {'missing' if value is None else repr(value)}; put a number there"
            )


def stores_of(network: powerio.BalancedNetwork) -> list[Row]:
    """The stores of a MATPOWER or PowerModels file, whose other keys powerio keeps."""
    return [unit | {"storage_bus": unit["bus"], "status": unit["in_service"]} for unit in network.storage]


def note_conductances(network: powerio.BalancedNetwork, names: str, notes: list[str]) -> None:
    """``names`` are the format's own for a branch's conductances to ground."""
    per_unit = [branch["g_fr"] + branch["g_to"] for branch in network.branches if branch["in_service"]]
    per_unit += [unit["mag_g"] for unit in network.transformers_3w if unit["in_service"]]
    if any(per_unit):
        notes.append(
            f"the {sum(per_unit) * network.base_mva:,.4g} MW that branches draw through {names} is left out, "
            "like their other losses; a bus shunt would count it"
        )


def _cost_row(cost: Any) -> list[float] | None:
    return cost and [cost["model"], 0, 0, cost["ncost"], *map(float, cost["coeffs"])]
