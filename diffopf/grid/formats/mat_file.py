"""MATPOWER cases in MATLAB's binary format."""

import io
import warnings
from pathlib import Path
from typing import Any

from scipy.io import loadmat

from diffopf.errors import InputError
from diffopf.grid.formats.text import read_bytes
from diffopf.grid.notices import listed


def read(path: Path) -> dict[str, Any]:
    """The case, which is a struct of any name, or else the file's own variables."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="error"):  # SciPy only warns of a variable that it cannot read
            content = loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # damage shows as any of a dozen errors
        raise InputError(
            f"this is not a MAT-file of version 4 to 7 ({error}); save the case again with "
            "save('case.mat', 'mpc', '-v7'), or with savecase('case.m', mpc)"
        ) from None
    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" in cases:
        return variables["mpc"]
    if "bus" in variables:
        return variables
    if len(cases) == 1:
        return variables[cases[0]]
    found = (
        f"the cases {listed(cases)}" if cases else f"no case (its variables: {listed(variables) or 'none'})"
    )
    raise InputError(f"it holds {found}; save one case under the name mpc")
