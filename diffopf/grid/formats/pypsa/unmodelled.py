"""Refuses, or names in a note, whatever a PyPSA network holds that a ``Grid`` does not."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.formats.pypsa.table import COMPONENTS, DEFAULTS, Network, Table, is_inert
from diffopf.grid.model import Bools
from diffopf.grid.notices import listed

# What is said of these attributes, in each of these components that has them, if they are not the default.
_IF_SET = {
    "capacity is not expanded, but fixed at its set or optimized value, or else its nominal one": (
        "p_nom_extendable s_nom_extendable e_nom_extendable",
        " ".join(COMPONENTS),
    ),
    "committable links are taken as on, with no start-up or stand-by cost": ("committable", "links"),
    "maintenance is not scheduled": ("maintainable", "generators links"),
    "p_set does not fix the dispatch, as p_min_pu and p_max_pu would": ("p_set", "generators links"),
    "links have no delay": ("delay", "links"),
    "storage has no set power and no quadratic cost": (
        "p_set p_dispatch_set p_store_set marginal_cost_quadratic",
        "storage_units stores",
    ),
    "a phase shift is not optimized, but held at phase_shift": (
        "phase_shift_min phase_shift_max",
        "transformers",
    ),
    "as in PyPSA, v_ang_max alone limits an angle, in both directions": ("v_ang_min", "lines transformers"),
    "shunts draw power, as in PyPSA's lpf, though its optimize leaves them out": ("g", "shunt_impedances"),
}
# Series that the timeline holds, or that are not modelled at any time.
_FOLLOWED = {
    "loads": "p_set",
    "generators": """p_min_pu p_max_pu marginal_cost marginal_cost_quadratic p_set ramp_limit_up
        ramp_limit_down efficiency status""",
    "links": "ramp_limit_up ramp_limit_down efficiency",
    "lines": "s_max_pu",
    "transformers": "s_max_pu",
    "storage_units": """inflow state_of_charge_set efficiency_store efficiency_dispatch standing_loss
        spill_cost p_min_pu p_max_pu""",
    "stores": "e_min_pu e_max_pu e_set standing_loss",
}


def refuse_unmodelled(network: Network) -> None:
    has_two_levels = network["snapshots"].columns.keys() & {"period", "timestep"}
    if has_two_levels or len(network["investment_periods"]) or len(network["scenarios"]):
        raise InputError("the network has scenarios or investment periods; export one of them by itself")
    if not len(network["buses"]):
        raise InputError("the network lists no bus")
    if repeated := [name for name, count in Counter(network["buses"].names).items() if count > 1]:
        raise InputError(f"two buses are named {listed(repeated)}; rename one")
    if found := network["processes"].named(True):
        raise InputError(
            f"processes ({listed(found)}) cannot be modelled; replace them with links between two buses"
        )
    links = network["links"]
    for port in filter(re.compile(r"bus([2-9]|\d\d+)").fullmatch, links.columns):
        if found := links.named([bool(bus) for bus in links.text(port)]):
            raise InputError(
                f"link {listed(found)} joins more than two buses, which cannot be modelled; remove it"
            )


def note_unmodelled(network: Network, notes: list[str]) -> None:
    def note(message: str, fields: list[tuple[str, str]], test: Callable[[Table, str], Bools]) -> None:
        found = [
            f"{component}.{attribute}: {listed(names)}"
            for component, attribute in fields
            if (names := network[component].named(test(network[component], attribute)))
        ]
        if found:
            notes.append(f"{message} ({'; '.join(found)})")

    for message, (attributes, components) in _IF_SET.items():
        fields = [(name, key) for name in components.split() for key in attributes.split()]
        note(message, [(name, key) for name, key in fields if key in DEFAULTS[name]], Table.is_set)
    series = [(name, key) for name in COMPONENTS for key in network[name].series]
    unfollowed = [(name, key) for name, key in series if key not in _FOLLOWED.get(name, "").split()]
    note("these vary in time, but keep their first value in every period", unfollowed, _varies)
    filled = [(name, key) for name, key in series if str(DEFAULTS[name][key]) != "nan"]
    note("gaps in a series are filled with the static value", filled, _has_gaps)
    notes.extend(f"{name} is not used" for name in network.unread)
    for name, key in series:
        known = set(network[name].names)
        if strays := [label for label in network[name].series[key][0] if label not in known]:
            notes.append(f"the series of {key} for {listed(strays)} is not used: {name} has no such row")
    unknown = {
        name: [key for key in network[name].columns if key not in DEFAULTS[name] and not is_inert(name, key)]
        for name in (*COMPONENTS, "global_constraints")
    }
    if found := [f"{name}: {', '.join(keys)}" for name, keys in unknown.items() if keys]:
        notes.append(f"columns that PyPSA does not define are not used ({'; '.join(found)})")


def _varies(table: Table, attribute: str) -> Bools:
    values = table.over_time(attribute)
    return ~np.isclose(values, values[0], rtol=0, atol=0, equal_nan=True).all(axis=0)


def _has_gaps(table: Table, attribute: str) -> Bools:
    names, values = table.series[attribute]
    return np.isin(table.names, np.array(names, dtype=str)[np.isnan(values).any(axis=0)])
