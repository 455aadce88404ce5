"""Write a commented study file that runs as it is, to edit into your own.

examples:
  diffopf init                               study.toml, on the built-in 30-bus grid
  diffopf init north.toml --grid case118.m   with two example farms on your grid
"""

import argparse
import os
from pathlib import Path
from string import Template
from typing import Any

from diffopf.cli.terminal import printable
from diffopf.errors import InputError
from diffopf.io.files import check_destination, write_atomically

_TEMPLATE = Path(__file__).parent.parent / "data" / "study_template.toml"
_PAPER_GRID: dict[str, Any] = {"grid": '"ieee30"', "bus_1": 7, "bus_2": 15, "capacity": 20.0, "price": 5.0}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", default="study.toml", metavar="FILE", help="default: study.toml")
    parser.add_argument("--grid", metavar="CASE", help="a case file, or a built-in study's name")


def run(args: argparse.Namespace) -> None:
    path = check_destination(args.file, (".toml",))
    if os.path.lexists(path):
        raise InputError(f"{path} exists already. Remove it, or choose another name.")
    example = _PAPER_GRID if args.grid is None else _fitted_to(args.grid, path.parent)
    capacity, price = example["capacity"], example["price"]
    derived = {
        "forecast": capacity / 2,
        "variance": (capacity / 5) ** 2,
        "covariance": (capacity / 5) ** 2 / 2,
        "depth": capacity / 4,
        "deep_price": 2 * price,
    }
    values = {**example, **{name: float(f"{value:.6g}") for name, value in derived.items()}}
    write_atomically(path, Template(_TEMPLATE.read_text("utf-8")).safe_substitute(values))
    print(printable(f"Wrote {path}. Its farms are examples: edit them, then run diffopf solve on it."))


def _fitted_to(case: str, folder: Path) -> dict[str, Any]:
    """Example farms at the two largest loads, of a size and a price that matter on this grid."""
    import numpy as np

    from diffopf.grid.loading import load_grid
    from diffopf.study.loading import BUILT_IN

    path = BUILT_IN[case] / "case.m" if case in BUILT_IN else Path(os.path.expanduser(case))
    grid = load_grid(path)
    live = np.flatnonzero(grid.buses.in_service)
    largest = np.resize(live[np.argsort(-grid.load[live], kind="stable")], 2)
    units = grid.generators
    running = units.in_service & np.isfinite(units.p_max) & (units.p_max > 0)
    cost, output = units.cost, units.p_max[running]
    steps = (cost.kink_rise[running] * (cost.kink_at[running] < output[:, None])).sum(1)
    marginal = cost.linear[running] + 2 * cost.quadratic[running] * output + steps
    paid = marginal[marginal > 0]
    return {
        "grid": _toml_text(case if case in BUILT_IN else _from_folder(path, folder)),
        "bus_1": grid.buses.number[largest[0]],
        "bus_2": grid.buses.number[largest[1]],
        "capacity": float(f"{grid.load[largest].min():.2g}") if grid.load[largest].min() > 0 else 1.0,
        "price": float(f"{1.5 * np.median(paid):.2g}") if len(paid) else 50.0,
    }


def _from_folder(path: Path, folder: Path) -> str:
    """A path that a study in ``folder`` finds: relative if it lies in or beside that folder."""
    path, folder = path.resolve(), folder.resolve()
    is_near = path.is_relative_to(folder.parent) and folder.parent != Path(folder.anchor)
    return Path(os.path.relpath(path, folder) if is_near or path.is_relative_to(folder) else path).as_posix()


def _toml_text(text: str) -> str:
    return '"' + "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text) + '"'
