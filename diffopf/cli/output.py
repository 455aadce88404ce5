"""The files that solve writes."""

import argparse
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from diffopf.cli.flags import flag
from diffopf.errors import InputError
from diffopf.io.files import check_destination, write_atomically
from diffopf.layer.results import export
from diffopf.report import day_tables
from diffopf.report.outcome import Outcome

_SUFFIXES = {"out": export.SUFFIXES, "table": (".csv",), "report": (".html", ".htm")}


def paths(args: argparse.Namespace) -> dict[str, str]:
    return {name: path for name in _SUFFIXES if (path := getattr(args, name, None)) is not None}


def check_outputs(args: argparse.Namespace, inputs: Iterable[Path]) -> None:
    """Refuse, before the work, a file that cannot be written or that would replace an input or an output."""
    sources, taken = [source for source in inputs if os.path.exists(source)], dict[str, str]()
    for name, given in paths(args).items():
        path = check_destination(given, _SUFFIXES[name])
        if (other := taken.setdefault(os.path.realpath(path), name)) != name:
            raise InputError(f"{flag(other)} and {flag(name)} both name {path}. Give each its own file.")
        if path.exists() and any(
            os.path.samefile(own, source) for source in sources for own in (path, path.parent)
        ):
            raise InputError(f"Cannot write {path}: it is one of the inputs. Choose another name.")


def deliver(
    args: argparse.Namespace,
    outcome: Outcome,
    extra: Mapping[str, Any],
    members: pd.Index | None = None,
    periods: pd.Index | None = None,
) -> None:
    """Write the files, and print JSON if it is asked for.

    Files come before anything is printed, so that a reader who closes the pipe early does not lose them.
    """
    if args.table is not None:
        assert outcome.periods is not None
        write_atomically(args.table, day_tables.sheet(outcome.periods))
    if args.out is not None:
        export.save(outcome.dispatch, args.out, members, extra, periods=periods)
    if args.report is not None:
        from diffopf.report.dispatch_page import dispatch_page  # loads matplotlib

        write_atomically(args.report, dispatch_page(outcome, args.warnings, args.all))
    if args.json:
        print(export.to_json(outcome.dispatch, members, extra, periods=periods), end="")
