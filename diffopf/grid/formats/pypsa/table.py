"""A PyPSA network as tables, whichever way it was stored.

Every attribute of PyPSA's components is listed here: as read, with its default, or as without effect.
"""

from dataclasses import dataclass, field
from math import inf, nan

import numpy as np
from numpy.typing import ArrayLike

from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.notices import listed

Default = float | bool | str

_RAMPS: dict[str, Default] = dict.fromkeys(
    ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"), nan
)
_COSTS: dict[str, Default] = {"marginal_cost": 0.0, "marginal_cost_quadratic": 0.0}
_STORE: dict[str, Default] = _COSTS | {
    **{"bus": "", "carrier": "", "sign": 1.0, "p_set": nan},
    **{"standing_loss": 0.0, "marginal_cost_storage": 0.0},
}

MAX_TIME_VALUES = 50_000_000  # snapshots times the rows of one table
_TRUE, _FALSE = ("true", "1", "1.0"), ("false", "0", "0.0")


def _sized(nominal: str) -> dict[str, Default]:
    sizes = {nominal: 0.0, f"{nominal}_opt": 0.0, f"{nominal}_set": nan}
    return {**sizes, "active": True, f"{nominal}_extendable": False}


_UNIT: dict[str, Default] = {
    **_sized("p_nom"),
    **_COSTS,
    **_RAMPS,
    **{"p_min_pu": 0.0, "p_max_pu": 1.0, "p_set": nan, "p_init": nan},
    **{"committable": False, "maintainable": False, "up_time_before": 1.0, "down_time_before": 0.0},
}
_BRANCH: dict[str, Default] = {
    **_sized("s_nom"),
    **{"bus0": "", "bus1": "", "type": "", "x": 0.0, "r": 0.0, "num_parallel": 1.0},
    **{"s_max_pu": 1.0, "v_ang_min": -inf, "v_ang_max": inf},
}

# An export leaves out each column that holds nothing but its default.
DEFAULTS: dict[str, dict[str, Default]] = {
    "buses": {"v_nom": 1.0, "carrier": "AC"},
    "loads": {"bus": "", "active": True, "sign": -1.0, "p_set": 0.0},
    "shunt_impedances": {"bus": "", "active": True, "sign": -1.0, "g": 0.0},
    "generators": {
        **_UNIT,
        **{"bus": "", "control": "PQ", "carrier": "", "sign": 1.0, "e_sum_min": -inf, "e_sum_max": inf},
        **{"efficiency": 1.0, "status": 1.0},
    },
    "links": {**_UNIT, "bus0": "", "bus1": "", "efficiency": 1.0, "delay": 0.0},
    "lines": {**_BRANCH, "length": 0.0},
    "transformers": {
        **_BRANCH,
        **{"tap_ratio": 1.0, "tap_position": 0.0},
        **{"phase_shift": 0.0, "phase_shift_min": 0.0, "phase_shift_max": 0.0},
    },
    "storage_units": {
        **_sized("p_nom"),
        **_STORE,
        **{"p_min_pu": -1.0, "p_max_pu": 1.0, "max_hours": 1.0, "inflow": 0.0, "spill_cost": 0.0},
        **{"efficiency_store": 1.0, "efficiency_dispatch": 1.0, "p_dispatch_set": nan, "p_store_set": nan},
        **{"state_of_charge_initial": 0.0, "state_of_charge_set": nan, "cyclic_state_of_charge": False},
    },
    "stores": {
        **_sized("e_nom"),
        **_STORE,
        **{"e_min_pu": 0.0, "e_max_pu": 1.0, "e_initial": 0.0, "e_set": nan, "e_cyclic": False},
    },
    "line_types": {"r_per_length": 0.0, "x_per_length": 0.0},
    "transformer_types": dict.fromkeys(
        ("s_nom", "vsc", "vscr", "phase_shift", "tap_neutral", "tap_step"), 0.0
    ),
    "snapshots": dict.fromkeys(("objective", "stores", "generators", "weightings"), 1.0),
    "network": {},
    "processes": {"active": True},
    "global_constraints": {
        **{"type": "primary_energy", "carrier_attribute": "co2_emissions", "sense": "=="},
        **{"constant": 0.0, "investment_period": nan},
    },
    "carriers": {"co2_emissions": 0.0},
    "scenarios": {},
    "investment_periods": {},
}
COMPONENTS = tuple(DEFAULTS)[: tuple(DEFAULTS).index("line_types")]
LABEL_TABLES = ("sub_networks", "shapes")

_INERT = {
    "labels": "name type carrier unit location x y weight length terrain_factor",
    "AC power flow": "control q_set v_mag_pu_set v_mag_pu_min v_mag_pu_max g b model tap_side",
    "results": """generator sub_network p q p0 p1 q0 q1 e v_mag_pu v_ang v_nom marginal_price status start_up
        shut_down maintenance maintenance_start p_dispatch p_store state_of_charge spill phase_shift_opt
        x_pu r_pu g_pu b_pu x_pu_eff r_pu_eff mu_upper mu_lower mu_p_set mu_ramp_limit_up mu_ramp_limit_down
        mu_state_of_charge_set mu_energy_balance capital_cost_piecewise_opt marginal_cost_piecewise_opt""",
    # The rest act only through a switch or a table that is itself warned of or refused.
    "expansion": """p_nom_min p_nom_max p_nom_mod s_nom_min s_nom_max s_nom_mod e_nom_min e_nom_max e_nom_mod
        capital_cost overnight_cost discount_rate fom_cost""",
    "investment periods": """build_year lifetime state_of_charge_initial_per_period e_initial_per_period
        cyclic_state_of_charge_per_period e_cyclic_per_period""",
    "commitment": "start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time",
    "maintenance": "maintenance_duration maintenance_pu maintenance_events",
    "delay": "cyclic_delay",
}
INERT = frozenset(" ".join(_INERT.values()).split())


def is_inert(component: str, attribute: str) -> bool:
    if attribute in DEFAULTS[component]:
        return False
    if component == "links" and attribute[-1:].isdigit():  # of a further port, which is refused if in use
        return attribute.rstrip("0123456789") in ("bus", "efficiency", "delay", "cyclic_delay", "p")
    return attribute in INERT or (component == "global_constraints" and attribute in ("bus", "mu"))


@dataclass
class Table:
    """One component's rows. An empty cell, or a column that is left out, has PyPSA's default."""

    component: str
    names: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    series: dict[str, tuple[list[str], Floats]] = field(default_factory=dict)  # names, [snapshots, names]

    def __len__(self) -> int:
        return len(self.names)

    def text(self, attribute: str) -> list[str]:
        default = str(DEFAULTS[self.component].get(attribute, ""))
        return [cell or default for cell in self.columns.get(attribute, [""] * len(self))]

    def number(self, attribute: str) -> Floats:
        """The static values."""
        values = np.empty(len(self))
        for row, cell in enumerate(self.text(attribute)):
            try:
                values[row] = float(cell)
            except ValueError:
                raise InputError(f"{self.names[row]}: {attribute} is {cell!r}, not a number") from None
        return values

    def flag(self, attribute: str) -> Bools:
        cells = self.text(attribute)
        for name, cell in zip(self.names, cells, strict=True):
            if cell.lower() not in (*_TRUE, *_FALSE):
                raise InputError(f"{name}: {attribute} is {cell!r}, not True or False")
        return np.array([cell.lower() in _TRUE for cell in cells], dtype=bool)

    def over_time(self, attribute: str) -> Floats:
        """[snapshots, rows], or [1, rows] if there is no series.

        The static value fills a series' gaps, unless a gap has a meaning: no limit, or no set value.
        """
        static = self.number(attribute)
        if attribute not in self.series:
            return static[None]
        names, values = self.series[attribute]
        column = {name: index for index, name in enumerate(names)}
        rows = [row for row, name in enumerate(self.names) if name in column]
        merged = np.full((len(values), len(self)), np.nan)
        merged[:, rows] = values[:, [column[self.names[row]] for row in rows]]
        is_gap = np.isnan(merged)
        if str(DEFAULTS[self.component][attribute]) == "nan":
            is_gap[:, rows] = False
        return np.where(is_gap, static, merged)

    def first(self, attribute: str) -> Floats:
        return self.over_time(attribute)[0]

    def is_set(self, attribute: str) -> Bools:
        """The rows that depart from the default at any time."""
        default = DEFAULTS[self.component][attribute]
        if isinstance(default, bool):
            return self.flag(attribute) != default
        values = self.over_time(attribute)
        return ((values != default) & ~np.isnan(values)).any(axis=0)

    def named(self, rows: ArrayLike) -> list[str]:
        """The names of the marked rows that are active."""
        is_active = self.flag("active") if "active" in DEFAULTS[self.component] else True
        return [self.names[row] for row in np.flatnonzero(np.logical_and(rows, is_active))]

    def refuse(self, rows: ArrayLike, problem: str) -> None:
        if names := self.named(rows):
            raise InputError(f"{problem} ({listed(names)})")


class Network(dict[str, Table]):
    """Tables by PyPSA's list name; one that is not stored is empty."""

    def __init__(self) -> None:
        super().__init__({component: Table(component) for component in DEFAULTS})
        self.unread: list[str] = []  # stored tables and series that the reader does not know
        self.snapshot_fault = ""  # why only the first snapshot was read

    @property
    def snapshot_count(self) -> int:
        return max(len(self["snapshots"]), 1)

    def check_time_size(self) -> None:
        largest = max(len(table) for name, table in self.items() if name != "snapshots")
        if self.snapshot_count * largest > MAX_TIME_VALUES:
            raise InputError(
                f"{self.snapshot_count:,} snapshots of {largest:,} elements are over the limit of "
                f"{MAX_TIME_VALUES:,} values; export fewer snapshots"
            )

    def bus_rows(self, component: str, attribute: str = "bus") -> Ints:
        table, row = self[component], {name: index for index, name in enumerate(self["buses"].names)}
        buses = table.text(attribute)
        if lost := [f"{table.names[index]}: {bus!r}" for index, bus in enumerate(buses) if bus not in row]:
            raise InputError(f"the {attribute} of {component} is not among the buses ({listed(lost)})")
        return np.array([row[bus] for bus in buses], dtype=np.int64)

    @property
    def has_objective(self) -> bool:
        return any(self["network"].text("_objective") + self["network"].text("objective"))

    def is_optimized(self, component: str, nominal: str) -> bool:
        """An export leaves out the optimized capacities both if there are none and if all are 0."""
        return self.has_objective or f"{nominal}_opt" in self[component].columns

    def capacity(self, component: str, nominal: str) -> Floats:
        """An extendable element has its set capacity, or else its optimized one, or else its nominal one."""
        table = self[component]
        fixed, stated = table.number(nominal), table.number(f"{nominal}_set")
        chosen = table.number(f"{nominal}_opt") if self.is_optimized(component, nominal) else fixed
        return np.select([~table.flag(f"{nominal}_extendable"), np.isnan(stated)], [fixed, chosen], stated)


def share_of(capacity: Floats, share: Floats) -> Floats:
    """The product, in which no share of an infinite capacity is 0."""
    return np.where(share == 0, 0.0, capacity) * share
