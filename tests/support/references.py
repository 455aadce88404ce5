"""Networks that PyPSA and pandapower exported and solved, as scripts/make_references.py stored them."""

import json
import warnings

from diffopf import DiffopfWarning, MultiPeriodLayer, load_grid
from support.grid_cases import FILES

PYPSA, PANDAPOWER = (
    json.loads((FILES / f"{library}-references.json").read_text())["cases"]
    for library in ("pypsa", "pandapower")
)


def pypsa_folder(name, parent):
    (folder := parent / name).mkdir()
    for file, text in PYPSA[name]["files"].items():
        (folder / file).write_text(text)
    return folder


def pandapower_file(document, parent):
    (path := parent / "case.json").write_text(json.dumps(document, sort_keys=True))
    return path


def solve_periods(grid, **arguments):
    timeline = grid.timeline
    layer = MultiPeriodLayer(grid, period_hours=timeline.hours, cost_hours=timeline.cost_hours)
    return layer(**timeline.arguments, **arguments)


def load_noting(source, **options):
    """The grid, and its warnings as lines of one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DiffopfWarning)
        grid = load_grid(source, **options)
    return grid, "\n".join(str(warning.message).split(": ", 1)[1] for warning in caught)
