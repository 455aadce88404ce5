"""Every attribute of PyPSA's components: read, with its default, or without effect on a dispatch."""

from math import inf, nan

Default = float | bool | str

_RAMPS: dict[str, Default] = dict.fromkeys(
    ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"), nan
)
_COSTS: dict[str, Default] = {"marginal_cost": 0.0, "marginal_cost_quadratic": 0.0}
_STORE: dict[str, Default] = _COSTS | {
    **{"bus": "", "sign": 1.0, "p_set": nan},
    **{"standing_loss": 0.0, "marginal_cost_storage": 0.0},
}


def _sized(nominal: str) -> dict[str, Default]:
    sizes = {nominal: 0.0, f"{nominal}_opt": 0.0, f"{nominal}_set": nan}
    return {**sizes, "active": True, f"{nominal}_extendable": False}


_UNIT: dict[str, Default] = {
    **_sized("p_nom"),
    **_COSTS,
    **_RAMPS,
    **{"p_min_pu": 0.0, "p_max_pu": 1.0, "p_set": nan, "p_init": nan},
    **{"committable": False, "maintainable": False},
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
    "snapshots": dict.fromkeys(("objective", "stores", "weightings"), 1.0),
    "network": {},
    "processes": {"active": True},
    "global_constraints": {},
    "scenarios": {},
    "investment_periods": {},
}
COMPONENTS = tuple(DEFAULTS)[: tuple(DEFAULTS).index("line_types")]
LABEL_TABLES = ("carriers", "sub_networks", "shapes")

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
    "commitment": """start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time up_time_before
        down_time_before""",
    "maintenance": "maintenance_duration maintenance_pu maintenance_events",
    "delay": "cyclic_delay",
}
INERT = frozenset(" ".join(_INERT.values()).split())


def is_inert(component: str, attribute: str) -> bool:
    if attribute in DEFAULTS[component]:
        return False
    if component == "links" and attribute[-1:].isdigit():  # of a further port, which is refused if in use
        return attribute.rstrip("0123456789") in ("bus", "efficiency", "delay", "cyclic_delay", "p")
    # A generator's efficiency counts only in global constraints.
    return attribute in INERT or (component, attribute) == ("generators", "efficiency")
