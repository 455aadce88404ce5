"""pandapower's branches. powerio has converted the lines and two-winding transformers."""

import math

from diffopf.errors import InputError
from diffopf.grid.formats.pandapower.tables import BRANCHES, Tables
from diffopf.grid.formats.records import Records, Row
from diffopf.grid.notices import listed

_SIDES = ("hv", "mv", "lv")
_SWITCH_X_SHARE = 2 / math.sqrt(5)  # of its impedance; pandapower's DC-OPF takes r = x / 2


def _loading(element: Row) -> float:
    """The share of its rating that a branch may carry; 0 stands for no limit."""
    percent = element.get("max_loading_percent", 100 if element.get("has_no_loading_limit") else 0)
    return float(element.get("df", 1) * percent / 100)


def _t_to_pi(trafo: Row, impedance: complex, base_mva: float) -> complex:
    """The factor on an impedance, in p.u. of ``base_mva``, by which a T's magnetizing branch scales it."""
    drawn = trafo.get("i0_percent", 0) / 100 * trafo["sn_mva"]
    lost = trafo.get("pfe_kw", 0) / 1000
    admittance = complex(lost, -math.sqrt(max(drawn**2 - lost**2, 0))) / base_mva
    r_share, x_share = (trafo.get(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    high_side = complex(r_share * impedance.real, x_share * impedance.imag)
    return 1 + high_side * (impedance - high_side) * admittance / impedance if impedance else 1


def _impedance(z_percent: float, r_percent: float) -> complex:
    return complex(r_percent, math.copysign(math.sqrt(max(z_percent**2 - r_percent**2, 0)), z_percent)) / 100


def set_branches(records: Records, tables: Tables, notes: list[str]) -> None:
    open_switches = [switch for switch in tables["switch"] if not switch.get("closed", True)]
    opened = {(switch["et"], switch["element"]) for switch in open_switches}
    elements = [("l", line) for line in tables["line"]] + [("t", trafo) for trafo in tables["trafo"]]
    for row, (kind, element) in zip(records.branch, elements, strict=True):
        row["BR_STATUS"] &= (kind, element["index"]) not in opened and element.get("parallel", 1) != 0
        row["RATE_A"] *= _loading(element)
        if kind == "t":
            own = _impedance(element.get("vk_percent", 0), element.get("vkr_percent", 0))
            series = complex(row["BR_R"], row["BR_X"]) * _t_to_pi(element, own, element["sn_mva"])
            row.update(BR_R=series.real, BR_X=series.imag)
    if unstated := [name for name in BRANCHES if any("has_no_loading_limit" in row for row in tables[name])]:
        notes.append(
            f"there is no max_loading_percent for {listed(unstated)}, so flows are held to the ratings, "
            "which pandapower's OPF would not do; set it to 100 to say so, or to 0 for no limit"
        )

    for impedance in tables["impedance"]:
        scale = records.base_mva / impedance["sn_mva"]
        ends = {"F_BUS": impedance["from_bus"], "T_BUS": impedance["to_bus"]}
        per_unit = {"BR_R": impedance["rft_pu"] * scale, "BR_X": impedance["xft_pu"] * scale}
        rating = {"RATE_A": impedance["sn_mva"], "BR_STATUS": impedance.get("in_service", True)}
        records.branch.append(ends | per_unit | rating)
    voltage = {bus["index"]: bus["vn_kv"] for bus in tables["bus"]}
    for switch in tables["switch"]:
        if switch["et"] == "b":
            x = switch.get("z_ohm", 0) * _SWITCH_X_SHARE * records.base_mva / voltage[switch["bus"]] ** 2
            ends = {"F_BUS": switch["bus"], "T_BUS": switch["element"]}
            records.branch.append(ends | {"BR_R": x / 2, "BR_X": x, "BR_STATUS": switch.get("closed", True)})
    cut = {(switch["element"], switch["bus"]) for switch in open_switches if switch["et"] == "t3"}
    records.add_stars(_star(trafo, voltage, cut, records.base_mva) for trafo in tables["trafo3w"])


def _star(
    trafo: Row, voltage: dict[int, float], cut: set[tuple[int, int]], base_mva: float
) -> tuple[list[Row], list[complex]]:
    is_live = trafo.get("in_service", True)
    steps = trafo.get("tap_pos", trafo.get("tap_neutral", 0)) - trafo.get("tap_neutral", 0)
    if "tap_dependency_table" in trafo and not trafo.get("tap_changer_type"):
        steps = 0  # since version 3, a tap counts only if its changer has a type
    is_plain = trafo.get("tap_changer_type", "Ratio") == "Ratio" and not (
        trafo.get("tap_at_star_point") or trafo.get("tap_step_degree")
    )
    if is_live and (trafo.get("tap_dependency_table") or (steps and not is_plain)):
        raise InputError(
            f"trafo3w {trafo['index']}: only a plain ratio tap at a terminal can be read; "
            "replace it with three two-winding transformers"
        )
    windings, pairs = [], []
    for side, following in zip(_SIDES, ("mv", "lv", "hv"), strict=True):
        bus = trafo[f"{side}_bus"]
        tap = 1 + (steps * trafo.get("tap_step_percent", 0) / 100 if trafo.get("tap_side") == side else 0)
        # The star point is at the voltage level of the hv bus, and both ends' ratios scale the reactance.
        tap *= trafo[f"vn_{side}_kv"] / voltage[bus] * trafo["vn_hv_kv"] / voltage[trafo["hv_bus"]]
        windings.append(
            {
                "F_BUS": bus,
                "RATE_A": trafo[f"sn_{side}_mva"] * _loading(trafo),
                "TAP": tap,
                "SHIFT": -trafo.get(f"shift_{side}_degree", 0),
                "BR_STATUS": is_live and (trafo["index"], bus) not in cut,
            }
        )
        scale = base_mva / min(trafo[f"sn_{side}_mva"], trafo[f"sn_{following}_mva"])
        pairs.append(scale * _impedance(trafo[f"vk_{side}_percent"], trafo[f"vkr_{side}_percent"]))
    if (side := trafo.get("loss_side", "hv")) in _SIDES:  # that leg is a T; it lies in two of the pairs
        index = _SIDES.index(side)
        leg = sum(pairs) / 2 - pairs[(index + 1) % 3]
        change = leg * (_t_to_pi(trafo | {"sn_mva": trafo[f"sn_{side}_mva"]}, leg, base_mva) - 1)
        pairs[index] += change
        pairs[index - 1] += change
    return windings, pairs
