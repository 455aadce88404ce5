"""Reads what PyPSA exports: a CSV folder, a ``.nc`` file, or the dataset of a live network.

PyPSA's own importer is not used, since it sets any attribute of the network that a file names, fetches
what looks like a URL, and asks a server for its newest version.
"""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from diffopf.errors import InputError
from diffopf.grid.columns import check_row_count
from diffopf.grid.formats.pypsa.table import COMPONENTS, DEFAULTS, LABEL_TABLES, Network, Table, is_inert
from diffopf.grid.model import Floats
from diffopf.io.text import read_start, read_text

if TYPE_CHECKING:
    import pypsa
    import xarray


def read_folder(folder: Path) -> Network:
    if not (folder / "buses.csv").is_file():
        raise InputError(
            "a folder must be a PyPSA network from export_to_csv_folder, but it has no buses.csv"
        )
    network = Network()
    series = {}
    for path in sorted(folder.glob("[!.]*.csv")):
        component, _, attribute = path.stem.partition("-")
        if path.stem == "carriers" and not (folder / "global_constraints.csv").is_file():
            continue  # nothing else uses them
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
    keys = [as_key(column) for column in heading]
    if "name" not in keys:
        keys[0] = "name"  # PyPSA takes the first column as the index, whatever its heading
    if repeated := [key for key in DEFAULTS[path.stem] if keys.count(key) > 1]:
        raise InputError(f"{path.name} has two columns named {repeated[0]}; remove one")
    columns = {key: ["" if line[j] == "nan" else line[j] for line in lines] for j, key in enumerate(keys)}
    names = columns.pop("name")
    if path.stem in COMPONENTS and not all(names):
        raise InputError(f"{path.name} has a row without a name; name it or remove it")
    return Table(path.stem, names, {key: cells for key, cells in columns.items() if any(cells)})


def as_key(heading: str) -> str:
    return re.sub(r"[\s-]+", "_", heading.lower())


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


def read_netcdf(path: Path) -> Network:
    path.open("rb").close()  # a file that is missing or locked is reported as for any other format
    if not (find_spec("xarray") and find_spec("netCDF4")):
        raise InputError(
            "a .nc file needs PyPSA's packages: pip install 'diffopf[pypsa]', "
            "or save the network with export_to_csv_folder"
        )
    import xarray

    try:
        # An absolute path is never taken for a URL.
        with xarray.open_dataset(path.absolute(), engine="netcdf4", decode_timedelta=False) as dataset:
            return _network(dataset)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"this is not a whole NetCDF file of PyPSA's ({error}); save it again with export_to_netcdf"
        ) from None


def read_live(live: "pypsa.Network") -> Network:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # PyPSA's own use of pandas
        network = _network(live.export_to_netcdf())
    for name in ("line_types", "transformer_types"):  # an export leaves out standard types, even edited ones
        frame = live.components[name].static
        network[name] = Table(name, _cells(frame.index), {key: _cells(frame[key]) for key in frame})
    return network


def _cells(values: ArrayLike) -> list[str]:
    cells = pd.Series(np.asarray(values))
    return ["" if pd.isna(cell) or cell == "nan" else str(cell) for cell in cells]


def _network(dataset: "xarray.Dataset") -> Network:
    network = Network()
    if "scenario" in dataset.coords:
        network["scenarios"] = Table("scenarios", _cells(dataset["scenario"]))
        return network
    if "buses_i" not in dataset.coords:
        raise InputError("it holds no PyPSA network with buses; save one with export_to_netcdf")
    facts = {key.removeprefix("network_"): _cells([value]) for key, value in dataset.attrs.items()}
    network["network"] = Table("network", ["network"], facts)
    for component in DEFAULTS:
        if (index := _index(component)) in dataset.coords:
            check_row_count(component, dataset[index].size)
            network[component] = Table(component, _cells(dataset[index]))
    try:
        network.check_time_size()
    except InputError as error:
        network.snapshot_fault = str(error)

    for key, variable in dataset.data_vars.items():
        component = next((name for name in (*DEFAULTS, *LABEL_TABLES) if str(key).startswith(f"{name}_")), "")
        attribute = str(key).removeprefix(f"{component}_")
        is_series, varied = component in COMPONENTS and attribute.startswith("t_"), attribute[2:]
        if component in LABEL_TABLES or (is_series and is_inert(component, varied)):
            continue
        if is_series and varied in DEFAULTS[component]:
            check_row_count(str(key), dataset[f"{key}_i"].size)
            values = variable.transpose("snapshots", f"{key}_i")[: 1 if network.snapshot_fault else None]
            network[component].series[varied] = _cells(dataset[f"{key}_i"]), np.array(values, dtype=float)
        elif component and variable.dims == (_index(component),):
            if any(cells := _cells(variable)):
                network[component].columns[attribute] = cells
        else:
            network.unread.append(str(key))
    return network


def _index(component: str) -> str:
    return component if component in ("snapshots", "investment_periods") else f"{component}_i"
