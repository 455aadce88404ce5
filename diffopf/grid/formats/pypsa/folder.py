"""Reads the folder that ``export_to_csv_folder`` writes. It needs no PyPSA."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.columns import check_row_count
from diffopf.grid.formats.pypsa.attributes import COMPONENTS, DEFAULTS, LABEL_TABLES, is_inert
from diffopf.grid.formats.pypsa.table import Network, Table
from diffopf.grid.formats.text import read_start, read_text
from diffopf.grid.model import Floats


def read_folder(folder: Path) -> Network:
    if not (folder / "buses.csv").is_file():
        raise InputError(
            "a folder must be a PyPSA network from export_to_csv_folder, but it has no buses.csv"
        )
    network = Network()
    series = {}
    for path in sorted(folder.glob("[!.]*.csv")):
        component, _, attribute = path.stem.partition("-")
        if path.stem in DEFAULTS:
            network[component] = read_table(path)
        elif component in COMPONENTS and attribute in DEFAULTS[component]:
            series[component, attribute] = path
        elif not (component in LABEL_TABLES or (component in COMPONENTS and is_inert(component, attribute))):
            network.unread.append(path.name)
    try:
        network.check_time_size()
        found = {key: _series(read_text(path), path) for key, path in series.items()}
        for key, (_, values) in found.items():
            if len(values) != network.snapshot_count:
                raise InputError(
                    f"{series[key].name} has {len(values):,} rows for {network.snapshot_count:,} snapshots; "
                    "give it one for each"
                )
    except InputError as error:
        network.snapshot_fault = str(error)
        found = {key: _series(read_start(path, lines=2), path) for key, path in series.items()}
    for (component, attribute), (names, values) in found.items():
        if len(values):
            network[component].series[attribute] = names, values
    return network


def read_table(path: Path) -> Table:
    heading, *lines = _lines(read_text(path), path)
    check_row_count(path.name, len(lines))
    keys = [re.sub(r"[\s-]+", "_", column.lower()) for column in heading]
    if "name" not in keys:
        keys[0] = "name"  # PyPSA takes the first column as the index, whatever its heading
    if repeated := [key for key in DEFAULTS[path.stem] if keys.count(key) > 1]:
        raise InputError(f"{path.name} has two columns named {repeated[0]}; remove one")
    columns = {
        key: ["" if line[index] == "nan" else line[index] for line in lines] for index, key in enumerate(keys)
    }
    names = columns.pop("name")
    if path.stem in COMPONENTS and not all(names):
        raise InputError(f"{path.name} has a row without a name; name it or remove it")
    return Table(path.stem, names, {key: cells for key, cells in columns.items() if any(cells)})


def _lines(text: str, path: Path) -> Iterator[list[str]]:
    width = 0
    try:
        for cells in csv.reader(io.StringIO(text)):
            if not any(line := [cell.strip() for cell in cells]):
                continue
            width = width or len(line)
            if len(line) != width or (width == 1 and re.search("[;\t]", line[0])):
                raise InputError(
                    f"{path.name} is not a comma-separated table (at {line[0][:40]!r}); "
                    "save it as PyPSA does, with one heading row, commas and decimal points"
                )
            yield line
    except csv.Error as error:
        raise InputError(f"{path.name}: {error}") from None
    if not width:
        raise InputError(f"{path.name} is empty; export the network again")


def _series(text: str, path: Path) -> tuple[list[str], Floats]:
    """As in PyPSA, rows belong to the snapshots by their order, whatever their labels."""
    lines = _lines(text, path)
    names = next(lines)[1:]
    rows = []
    for label, *cells in lines:
        try:
            rows.append(np.array([cell or "nan" for cell in cells], dtype=np.float64))
        except ValueError as error:
            raise InputError(f"{path.name}, row {label}: {error}; put a number there") from None
    return names, np.array(rows)
