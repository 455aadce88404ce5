"""The columns that pandapower defines for each table that is read."""

import re

_POWER = "bus p_mw scaling controllable min_p_mw max_p_mw"
_TAP = """tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type tap_phase_shifter
    tap_dependency_table tap_dependent_impedance pfe_kw i0_percent max_loading_percent"""
_WINDINGS = " ".join(
    f"{side}_bus sn_{side}_mva vn_{side}_kv vk_{side}_percent vkr_{side}_percent"
    for side in ("hv", "mv", "lv")
)

# Each is modelled, or named in a note or a refusal when it is set.
READ = {
    "bus": "vn_kv",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km max_i_ka df parallel max_loading_percent",
    "trafo": f"""{_TAP} hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent shift_degree parallel df
        tap2_pos tap2_neutral leakage_resistance_ratio_hv leakage_reactance_ratio_hv""",
    "trafo3w": f"{_TAP} {_WINDINGS} shift_mv_degree shift_lv_degree tap_at_star_point loss_side",
    "impedance": "from_bus to_bus rft_pu xft_pu sn_mva",
    "switch": "bus element et closed z_ohm",
    "dcline": "from_bus to_bus p_mw loss_percent loss_mw max_p_mw",
    "gen": f"{_POWER} slack",
    "ext_grid": "bus va_degree controllable min_p_mw max_p_mw",
    "sgen": _POWER,
    "load": _POWER,
    "storage": f"{_POWER} soc_percent min_e_mwh max_e_mwh",
    "shunt": "bus p_mw vn_kv step step_dependency_table",
    "ward": "bus ps_mw pz_mw",
    "xward": "bus ps_mw pz_mw",
    "motor": "bus pn_mech_mw loading_percent efficiency_percent scaling",
    "poly_cost": "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
    "pwl_cost": "element et power_type points",
}

# None of these enters rundcopp. A standard type's values were copied into the row when it was made.
_INERT = {
    "labels": r"name|type|std_type|zone|geo|geodata|coords|description|sn_mva|vn_kv|in_ka",
    "reactive power": r".*(q_|qs_|qz_|_q_|mvar).*|reactive_capability_curve|curve_style|cos_phi(_n)?",
    "voltage": r".*vm_.*pu|const_[zi]_(p_)?percent|slack_weight|[rx]_ohm|oltc",
    "admittance to ground, and the reverse direction": r"c_nf_per_km|g_us_per_km|[gb][ft]_pu|[rx]tf_pu",
    "ranges of steps": r"tap2?_(min|max)|max_step|id_characteristic_table|vkr?_.*percent_characteristic",
    "a second tap at rest": r"tap2_(side|step_percent|step_degree|changer_type|phase_shifter)",
    "zero sequence": r"[a-z]+0_(.*_km|pu|.*percent|rx|hv_partial)|r0x0_m..|x0x_m..|vector_group|[rx]n_ohm",
    "short circuits": r"k|kappa|rx(_m..)?|s_sc_m.._mva|lrc_pu|max_ik_ka|current_source|generator_type"
    r"|xdss_pu|rdss_ohm|p[gt]_percent|power_station_(trafo|unit)|endtemp_degree|efficiency_n_percent",
    "temperature": r"alpha|tdpf|.*temperature_degree_celsius|wind_.*|solar_.*|emissivity|r_theta_.*"
    r"|conductor_outer_diameter_m|mc_joule_per_m_k",
    "PowerModels' redispatch": r"redispatch_(up|down)_eur_per_mw|cq0_eur",
}
_IS_INERT = re.compile("|".join(_INERT.values()))


def is_known(table: str, column: str) -> bool:
    return column in ("index", "in_service", *READ[table].split()) or bool(_IS_INERT.fullmatch(column))
