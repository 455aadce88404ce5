"""``load_grid``: from a case file or a PYPOWER dict to a ``Grid``."""

import json
import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffopf.errors import DiffopfWarning, InputError, OnePeriodWarning
from diffopf.grid.costs import GivenCosts
from diffopf.grid.formats import matpower, powermodels, psse
from diffopf.grid.formats.pandapower import reader as pandapower
from diffopf.grid.formats.pandapower.tables import json_of
from diffopf.grid.formats.pypsa import reader as pypsa
from diffopf.grid.model import Grid
from diffopf.grid.notices import OnePeriodNote
from diffopf.grid.tables import build_grid
from diffopf.io.text import read_text

if TYPE_CHECKING:
    from pypsa import Network

_DC_MODELS = ("matpower", "powermodels")
_FORMATS = "MATPOWER .m or .mat, PSS/E .raw, PowerModels or pandapower .json, and PyPSA .nc and CSV folders"
_REMEDIES = {
    ".py": "a Python file is never run; import it yourself and pass the dict it returns",
    ".sav": "a PSS/E .sav file is not read; save the case from PSS/E as a RAW file",
    **dict.fromkeys(
        (".p", ".pkl", ".pickle"), "a pickle is never opened; save the network with pandapower.to_json"
    ),
    ".csv": "one CSV file is not a grid; for a PyPSA network, give its folder",
}


def load_grid(
    source: "str | os.PathLike[str] | Mapping[str, object] | Network",
    dc_model: str = "matpower",
    *,
    costs: GivenCosts | None = None,
) -> Grid:
    """Read a grid. What cannot be modelled raises ``InputError``, or gives a ``DiffopfWarning``.

    Args:
        source: A PYPOWER dict, which is left unchanged, or the path of a MATPOWER ``.m`` or ``.mat``,
            PSS/E ``.raw``, PowerModels or pandapower ``.json`` file, or of a PyPSA ``.nc`` file or CSV
            folder; or a live PyPSA or pandapower network.
        dc_model: ``"matpower"`` gives a branch the susceptance 1 / (x tap) and applies phase shifts.
            ``"powermodels"``, the model of PGLib-OPF, gives it x / (r^2 + x^2) and ignores taps and shifts.
        costs: Generator costs to use instead of the file's, in its order: a price in $/MWh for each
            generator, or a MATPOWER ``gencost`` table. A PSS/E file has none of its own.
    """
    if not isinstance(dc_model, str) or dc_model not in _DC_MODELS:
        raise InputError(f"dc_model must be 'matpower' or 'powermodels', not {dc_model!r}")
    notes: list[str] = []

    def built(case: Mapping[str, Any], name: str) -> Grid:
        grid = build_grid(case, name, dc_model, costs, notes)
        return (
            pandapower.with_storage(grid, case.stores, notes) if isinstance(case, pandapower.Case) else grid
        )

    if pypsa.is_network(source):
        grid, label = pypsa.read(source, dc_model, costs, notes), "the network"
    elif isinstance(source, Mapping) and any(c.__name__ == "pandapowerNet" for c in type(source).__mro__):
        name = str(source.get("name") or "network")
        grid, label = built(_read_json(json_of(source), notes), name), "the network"
    elif isinstance(source, Mapping):
        grid, label = built(source, "case"), "the case"
    elif isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        label = str(path)
        try:
            if path.is_dir() or path.suffix.lower() == ".nc":
                grid = pypsa.read(path, dc_model, costs, notes)
            else:
                grid = built(_read_case(path, notes), path.absolute().stem)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        except OSError as error:
            raise InputError(f"{error.filename or label}: {error.strerror}") from None
    else:
        raise InputError(f"source must be a path or a PYPOWER dict, not a {type(source).__name__}")
    for note in notes:
        category = OnePeriodWarning if isinstance(note, OnePeriodNote) else DiffopfWarning
        warnings.warn(f"{label}: {note}", category, stacklevel=2)
    return grid


def _read_case(path: Path, notes: list[str]) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix in _REMEDIES and path.exists():
        raise InputError(_REMEDIES[suffix])
    if suffix == ".mat":
        return matpower.read_mat(path)
    text = read_text(path)
    if not text.strip():
        raise InputError("the file is empty")
    if suffix == ".raw":
        return psse.read(text, notes)
    if suffix == ".json" or (suffix != ".m" and re.match(r"\s*\{", text)):
        return _read_json(text, notes)
    if suffix == ".m" or "mpc.bus" in text:
        return matpower.read(text, notes)
    raise InputError(f"the format is unknown; load_grid reads {_FORMATS}")


def _read_json(text: str, notes: list[str]) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}") from None
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        reader: Callable[[str, dict[str, Any], list[str]], dict[str, Any]] = pandapower.read
    elif isinstance(document, dict) and (isinstance(document.get("bus"), dict) or "nw" in document):
        reader = powermodels.read
    else:
        raise InputError(f"this JSON is neither PowerModels' nor pandapower's; load_grid reads {_FORMATS}")
    if "NaN" in text or "Infinity" in text:  # Python writes these; powerio takes only null
        text = json.dumps(json.loads(text, parse_constant=lambda _: None))
    try:
        return reader(text, document, notes)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        # Any field of a JSON document may be missing or hold any type.
        raise InputError(
            f"a field is missing or holds the wrong kind of value ({error!r}); export the network again"
        ) from error
