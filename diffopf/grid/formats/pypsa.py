"""PyPSA CSV folders, at their first snapshot.

powerio converts the network and its impedances. Operating limits, signs and the costs of links, which it
reads only in part, come from the tables.
"""

import csv
import io
import math
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from diffopf.errors import InputError
from diffopf.grid.costs import POLYNOMIAL
from diffopf.grid.formats.records import Records, Row, note_idle_storage, parse, records_of
from diffopf.grid.formats.text import read_start, read_text
from diffopf.grid.notices import listed
from diffopf.grid.tables import check_row_count

Tables = dict[str, list[Row]]  # cells are text, and a row lacks its empty ones

_NETWORK = ("network", "buses", "lines", "transformers", "shunt_impedances", "generators", "loads", "links")
_OTHER = ("snapshots", "storage_units", "stores", "global_constraints", "processes", "scenarios")
_SERIES = re.compile(r"(p_set|p_m(in|ax)_pu|s_max_pu|marginal_cost(_quadratic)?|efficiency|phase_shift)")
_LABELS_ONLY = ("carriers", "line_types", "transformer_types", "sub_networks", "shapes", "investment_periods")


def read(folder: Path, notes: list[str]) -> dict[str, Any]:
    if not (folder / "buses.csv").is_file():
        raise InputError(
            "a folder must be a PyPSA network from export_to_csv_folder, but it has no buses.csv"
        )
    tables = _tables(folder, notes)
    if not tables["buses"]:
        raise InputError("buses.csv lists no bus")
    _check_tables(tables, notes)
    with tempfile.TemporaryDirectory() as clean:
        for name in _NETWORK:
            _write(Path(clean) / f"{name}.csv", tables[name])
        network = parse(
            Path(clean), "pypsa-csv", notes, lambda finding: finding.message.startswith("links.csv")
        )
    records = records_of(network)

    buses = {bus["name"]: row for bus, row in zip(tables["buses"], records.bus, strict=True)}
    for row in records.bus:
        row["PD"] = 0.0
    for load in filter(_is_active, tables["loads"]):
        buses[load["bus"]]["PD"] -= _number(load, "sign", -1) * _number(load, "p_set", 0)
    for row, generator in zip(records.gen, tables["generators"], strict=True):
        _set_range(row, generator, _number(generator, "sign", 1))
        row["GEN_STATUS"] = _is_active(generator)
    for row, link in zip(records.dcline, tables["links"], strict=True):
        _set_range(row, link, 1.0)
        row["BR_STATUS"] = _is_active(link)
    if not any(any(row["cost"][4:]) for row in records.gen + records.dcline):  # PyPSA's default cost is 0
        for row in records.gen:
            row["cost"] = None
    _set_branches(records, tables, notes)
    _set_bus_numbers(records, list(buses))
    return records.as_case()


def _cells(text: str, name: str) -> list[list[str]]:
    try:
        stripped = ([cell.strip() for cell in line] for line in csv.reader(io.StringIO(text)))
        lines = [line for line in stripped if any(line)]
    except csv.Error as error:
        raise InputError(f"{name}: {error}") from None
    if not lines:
        raise InputError(f"{name} is empty; export the network again")
    check_row_count(name, len(lines) - 1)
    for line in lines:
        if len(line) != len(lines[0]) or (len(line) == 1 and re.search("[;\t]", line[0])):
            raise InputError(
                f"{name} is not a comma-separated table (at {line[0][:40]!r}); "
                "save it as PyPSA does, with one heading row, commas and decimal points"
            )
    return lines


def _rows(path: Path) -> list[Row]:
    heading, *lines = _cells(read_text(path), path.name)
    columns = [re.sub(r"[\s-]+", "_", column.lower()) for column in heading]
    if "name" not in columns:
        columns[0] = "name"  # PyPSA takes the first column as the index, whatever its heading
    rows = [
        {key: cell for key, cell in zip(columns, line, strict=True) if cell not in ("", "nan")}
        for line in lines
    ]
    if path.stem in _NETWORK[1:] and not all("name" in row for row in rows):
        raise InputError(f"{path.name} has a row without a name; name it or remove it")
    return rows


def _write(path: Path, rows: list[Row]) -> None:
    if rows:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows(rows)


def _tables(folder: Path, notes: list[str]) -> Tables:
    """The static tables, in which the first value of each series takes the static one's place."""
    tables: Tables = defaultdict(list)
    paths = sorted(folder.glob("*.csv"))
    for path in paths:
        if path.stem in (*_NETWORK, *_OTHER):
            tables[path.stem] = _rows(path)
        elif path.stem not in _LABELS_ONLY and not path.name.startswith(".") and "-" not in path.stem:
            notes.append(f"{path.name} is not used")
    for path in paths:
        component, _, attribute = path.stem.partition("-")
        if component in _NETWORK and _SERIES.fullmatch(attribute):
            names, *values = _cells(read_start(path, lines=2), path.name)
            first = dict(zip(names[1:], values[0][1:], strict=True)) if values else {}
            for element in tables[component]:
                if first.get(element.get("name", "")):
                    element[attribute] = first[element["name"]]
        elif component in _NETWORK and "-" in attribute:  # not a series, so not a result either
            notes.append(f"{path.name} is not used")
    return tables


def _number(element: Row, column: str, default: float) -> float:
    try:
        return float(element.get(column, default))
    except ValueError:
        raise InputError(f"{element.get('name')}: {column} is {element[column]!r}, not a number") from None


def _flag(element: Row, column: str, default: bool = False) -> bool:
    value = element.get(column, str(default)).lower()
    if value not in ("true", "false", "1", "0", "1.0", "0.0"):
        raise InputError(f"{element.get('name')}: {column} is {element[column]!r}, not True or False")
    return value in ("true", "1", "1.0")


def _is_active(element: Row) -> bool:
    return _flag(element, "active", default=True)


def _check_tables(tables: Tables, notes: list[str]) -> None:
    def names(components: str, test: Any) -> str:
        rows = (row for component in components.split() for row in tables[component])
        return listed(row.get("name") for row in rows if _is_active(row) and test(row))

    if tables["scenarios"] or any(_flag(row, "_multi_invest") for row in tables["network"]):
        raise InputError("the network has scenarios or investment periods; export one of them by itself")
    if found := names("processes", lambda row: True):
        raise InputError(f"processes ({found}) cannot be modelled; replace them with links between two buses")
    if found := names("links", lambda row: any(re.fullmatch(r"bus([2-9]|\d\d)", key) for key in row)):
        raise InputError(f"link {found} joins more than two buses, which cannot be modelled; remove it")
    if found := names("lines transformers", lambda row: "type" in row and _number(row, "x", 0) == 0):
        raise InputError(
            f"{found}: the reactance follows from a standard type, and is not in the file; "
            "call n.calculate_dependent_values() before export_to_csv_folder"
        )

    if len(tables["snapshots"]) > 1:
        notes.append(
            f"only the first of {len(tables['snapshots']):,} snapshots is read; pass other loads as load="
        )
    note_idle_storage(sum(map(_is_active, tables["storage_units"] + tables["stores"])), notes)
    unmodelled = {
        "global constraints are not modelled": names("global_constraints", lambda row: True),
        "capacity is not expanded, but fixed at its optimized value, or else its nominal one": names(
            "generators links lines transformers",
            lambda row: _is_extendable(row, "p") or _is_extendable(row, "s"),
        ),
        "committable units are taken as on": names("generators links", lambda row: _flag(row, "committable")),
        "p_set does not fix the dispatch, as p_min_pu and p_max_pu would": names(
            "generators links", lambda row: "p_set" in row
        ),
        "limits on energy, and on ramps from p_init, are not modelled": names(
            "generators links",
            lambda row: any(
                math.isfinite(_number(row, key, math.inf)) for key in ("e_sum_min", "e_sum_max", "p_init")
            ),
        ),
    }
    notes.extend(f"{message} ({found})" for message, found in unmodelled.items() if found)


def _is_extendable(element: Row, letter: str) -> bool:
    return _flag(element, f"{letter}_nom_extendable")


def _capacity(element: Row, letter: str) -> float:
    nominal = _number(element, f"{letter}_nom", 0)
    return _number(element, f"{letter}_nom_opt", nominal) if _is_extendable(element, letter) else nominal


def _set_range(row: Row, element: Row, sign: float) -> None:
    """The bounds and the cost of the power injected, which is sign times PyPSA's p."""
    if sign == 0:
        raise InputError(f"{element.get('name')}: sign is 0")
    shares = _number(element, "p_min_pu", 0), _number(element, "p_max_pu", 1)
    bounds = [sign * share * _capacity(element, "p") if share else 0.0 for share in shares]
    row["PMIN"], row["PMAX"] = bounds if sign > 0 else bounds[::-1]
    quadratic, linear = (_number(element, key, 0) for key in ("marginal_cost_quadratic", "marginal_cost"))
    row["cost"] = [POLYNOMIAL, 0, 0, 3, quadratic / sign / sign, linear / sign, 0]


def _set_branches(records: Records, tables: Tables, notes: list[str]) -> None:
    direct_current = {bus["name"] for bus in tables["buses"] if bus.get("carrier") == "DC"}
    unrated = []
    for row, branch in zip(records.branch, tables["lines"] + tables["transformers"], strict=True):
        row["BR_STATUS"] = _is_active(branch)
        share = _number(branch, "s_max_pu", 1)
        row["RATE_A"] = share and share * _capacity(branch, "s")
        if row["BR_STATUS"] and row["RATE_A"] == 0:
            unrated.append(branch.get("name"))
        if branch["bus0"] in direct_current:  # resistance divides the flow there
            row["BR_X"], row["BR_R"] = row["BR_R"], 0.0
    if unrated:
        notes.append(
            "a capacity of 0 is read as no limit, though PyPSA's optimization would allow no flow "
            f"({listed(unrated)}); set active to False to open a line"
        )


def _set_bus_numbers(records: Records, names: list[str]) -> None:
    """Buses keep their names if all are distinct whole numbers, and count from 1 otherwise."""
    numbers = [int(name) for name in names if re.fullmatch(r"-?\d{1,15}", name)]
    if len(set(numbers)) < len(names):
        numbers = list(range(1, len(names) + 1))
    renumbered = {row["BUS_I"]: number for row, number in zip(records.bus, numbers, strict=True)}
    records.renumber(renumbered.__getitem__)
