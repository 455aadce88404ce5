"""``load_grid``: from a case file or a PYPOWER dict to a ``Grid``."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import powerio

from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Grid
from diffopf.grid.tables import build_grid


def load_grid(
    source: str | os.PathLike[str] | Mapping[str, Any], dc_model: str = "matpower", *, costs: Any = None
) -> Grid:
    """Read a grid from a case file or a PYPOWER dict."""
    if dc_model not in ("matpower", "powermodels"):
        raise InputError(f"dc_model must be 'matpower' or 'powermodels', not {dc_model!r}")
    notes: list[str] = []
    if isinstance(source, Mapping):
        name, case = "case", source
    else:
        name = Path(source).stem
        try:
            network = powerio.parse(source).value
        except (OSError, ValueError) as error:
            raise InputError(f"{source}: {error}") from None
        lines = np.zeros((network.n_hvdc, 17))
        for row, line in zip(lines, network.hvdc, strict=True):
            keys = ("from", "to", "in_service", "pmin", "pmax", "loss0", "loss1")
            row[[0, 1, 2, 9, 10, 15, 16]] = [float(line[key]) for key in keys]
        case = {**network.to_ppc(), "dcline": lines}
    grid = build_grid(case, name, dc_model, costs, notes)
    for note in notes:
        warnings.warn(f"{name}: {note}", DiffopfWarning, stacklevel=2)
    return grid
