"""Reads what ``export_to_netcdf`` makes: a ``.nc`` file, or the dataset of a live network.

PyPSA's own importer is not used, since it sets any attribute of the network that a file names, fetches
what looks like a URL, and asks a server for its newest version.
"""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from diffopf.errors import InputError
from diffopf.grid.columns import check_row_count
from diffopf.grid.formats.pypsa.attributes import COMPONENTS, DEFAULTS, LABEL_TABLES, is_inert
from diffopf.grid.formats.pypsa.table import Network, Table

if TYPE_CHECKING:
    import pypsa
    import xarray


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # PyPSA's, on its own use of pandas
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
