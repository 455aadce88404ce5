"""PyPSA's lines and transformers."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.formats.pypsa.files import read_table
from diffopf.grid.formats.pypsa.table import DEFAULTS, Network, Table, share_of
from diffopf.grid.model import Floats
from diffopf.grid.notices import listed

BRANCHES = ("lines", "transformers")


def apply_types(network: Network, notes: list[str]) -> None:
    """Write what a type decides into the tables. It overrides the stated values, as in PyPSA."""
    lines, transformers = network["lines"], network["transformers"]
    with np.errstate(divide="ignore", invalid="ignore"):
        kind = _types(lines, network["line_types"], notes)
        length = lines.number("length") / lines.number("num_parallel")
        _override(lines, kind, r=kind["r_per_length"] * length, x=kind["x_per_length"] * length)

        kind = _types(transformers, network["transformer_types"], notes)
        percent = 100 * transformers.number("num_parallel")
        steps = transformers.number("tap_position") - kind["tap_neutral"]
        _override(
            transformers,
            kind,
            r=kind["vscr"] / percent,
            x=np.sqrt(kind["vsc"] ** 2 - kind["vscr"] ** 2) / percent,
            tap_ratio=1 + steps * kind["tap_step"] / 100,
            s_nom=kind["s_nom"],
            phase_shift=kind["phase_shift"],
        )


def _override(table: Table, kind: dict[str, Floats], **columns: Floats) -> None:
    is_typed = ~np.isnan(next(iter(kind.values())))
    for attribute, values in columns.items():
        table.columns[attribute] = list(map(str, np.where(is_typed, values, table.number(attribute))))


def _standard_types(component: str) -> Table:
    """The installed PyPSA's, if any. Its table is read as a file, because importing it takes seconds."""
    package = find_spec("pypsa")
    if package and package.origin:
        path = Path(package.origin).parent / "data" / "standard_types" / f"{component}.csv"
        if path.is_file():
            return read_table(path)
    return Table(component)


def _types(table: Table, own: Table, notes: list[str]) -> dict[str, Floats]:
    """The attributes of each row's type; NaN where it has none that is known."""
    types = table.text("type")
    found = {attribute: np.full(len(table), np.nan) for attribute in DEFAULTS[own.component]}
    if not any(types):
        return found
    standard = _standard_types(own.component)
    for source in (standard, own):
        for attribute, values in found.items():
            known = dict(zip(source.names, source.number(attribute), strict=True))
            values[:] = [known.get(kind, value) for kind, value in zip(types, values, strict=True)]

    is_unknown = ~np.isin(types, ["", *standard.names, *own.names])
    cause, remedy = f"it is neither a standard one nor in {own.component}", "add it there, or clear it"
    if not len(standard):
        cause = "standard types need PyPSA"
        remedy = "pip install 'diffopf[pypsa]', or call n.calculate_dependent_values() before the export"
    if names := table.named(is_unknown & (table.number("x") == 0)):
        raise InputError(f"{listed(names)}: the reactance follows from a type, but {cause}; {remedy}")
    if names := table.named(is_unknown):
        notes.append(
            f"the stored x is used in place of the type, which decides in PyPSA, because {cause} "
            f"({listed(names)}); {remedy}"
        )
    return found


def branch_columns(network: Network, notes: list[str]) -> dict[str, Floats]:
    """Lines, then transformers, under MATPOWER's column names, on a base of 1 MVA. Limits come apart."""
    lines, transformers, buses = network["lines"], network["transformers"], network["buses"]
    start = network.bus_rows("lines", "bus0")
    voltage, rating = buses.number("v_nom"), transformers.number("s_nom")
    has_lines = np.isin(np.arange(len(buses)), start)
    buses.refuse(~(voltage > 0) & has_lines, "v_nom must be positive at a bus with lines")
    transformers.refuse(~(rating > 0), "a transformer's s_nom is the base of its x, and must be positive")
    base = np.concatenate([voltage[start] ** 2, np.where(rating > 0, rating, 1.0)])
    r, x = (np.concatenate([network[name].number(key) for name in BRANCHES]) / base for key in "rx")

    ends = [np.concatenate([network.bus_rows(name, end) for name in BRANCHES]) for end in ("bus0", "bus1")]
    carrier = np.array(buses.text("carrier"))[ends[0]]
    is_active = np.concatenate([network[name].flag("active") for name in BRANCHES])
    if (odd := is_active & ~np.isin(carrier, ("AC", "DC"))).any():
        notes.append(
            f"branches at buses of the carrier {listed(np.unique(carrier[odd]))} are taken as AC, though "
            "PyPSA would divide their flows by r, not x; set the carrier to AC or DC"
        )
    return {
        "F_BUS": ends[0],
        "T_BUS": ends[1],
        "BR_R": np.where(carrier == "DC", 0.0, r),
        "BR_X": np.where(carrier == "DC", r, x),
        "TAP": np.concatenate([np.ones(len(lines)), transformers.number("tap_ratio")]),
        "SHIFT": np.concatenate([np.zeros(len(lines)), transformers.first("phase_shift")]),
        "BR_STATUS": is_active,
    }


def angle_limits(network: Network) -> Floats:
    """[branches] rad, in either direction. A DC line has no angle."""
    is_direct = np.array(network["buses"].text("carrier"))[network.bus_rows("lines", "bus0")] == "DC"
    limits = np.where(is_direct, np.inf, network["lines"].number("v_ang_max"))
    degrees = np.concatenate([limits, network["transformers"].number("v_ang_max")])
    if (degrees < 0).any():
        raise InputError("v_ang_max is negative; it limits the angle difference in both directions")
    return np.radians(degrees)


def flow_limits(network: Network, notes: list[str]) -> Floats:
    """[snapshots or 1, branches] MW."""
    limits, unrated, blocked = [], [], []
    for name in BRANCHES:
        table, capacity = network[name], network.capacity(name, "s_nom")
        # Not a rating: a capacity that is yet to be optimized, or a network made for power flows alone.
        is_open = table.flag("s_nom_extendable") & np.isnan(table.number("s_nom_set"))
        is_meant = np.where(is_open, network.is_optimized(name, "s_nom"), capacity.any())
        is_unrated = (capacity == 0) & ~is_meant
        limit = share_of(np.where(is_unrated, np.inf, capacity), table.over_time("s_max_pu"))
        table.refuse(~(limit >= 0).all(axis=0), "s_nom or s_max_pu is negative")
        unrated += table.named(is_unrated)
        blocked += table.named((limit == 0).any(axis=0))
        limits.append(np.where(limit >= 0, limit, np.inf))
    if unrated:
        notes.append(
            "a capacity of 0 is read as no limit where it is yet to be optimized, or where no line has one "
            f"({listed(unrated)}); set s_nom"
        )
    if blocked:
        notes.append(
            "a capacity of 0 allows no flow and, as in PyPSA, holds both ends at one angle "
            f"({listed(blocked)}); set active to False to open a line"
        )
    count = max(map(len, limits))
    return np.hstack([np.broadcast_to(limit, (count, limit.shape[1])) for limit in limits])
