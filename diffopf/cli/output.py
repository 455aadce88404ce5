"""What the commands write and print."""

import argparse
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from diffopf.cli.flags import flag, given
from diffopf.cli.terminal import print_table, printable
from diffopf.errors import InputError
from diffopf.io.files import check_destination, write_atomically
from diffopf.layer.results import export
from diffopf.report.dispatch_tables import sheet
from diffopf.report.findings import Findings
from diffopf.report.tables import Table
from diffopf.study.loading import files_behind

_SUFFIXES = {"out": export.SUFFIXES, "table": (".csv",), "report": (".html", ".htm")}


def check_outputs(args: argparse.Namespace, others: Iterable[Path] = (), **suffixes: Collection[str]) -> None:
    """Refuse, before the work, a file that cannot be written or that would replace an input or an output.

    The inputs are the study's files and ``others``. ``suffixes`` replace the usual endings of a flag's file.
    """
    inputs = [*files_behind(args.study), *(other.expanduser() for other in others)]
    sources, taken = [source for source in inputs if os.path.exists(source)], dict[str, str]()
    for name, text in given(args, *_SUFFIXES).items():
        path = check_destination(text, suffixes.get(name, _SUFFIXES[name]))
        if (other := taken.setdefault(os.path.realpath(path), name)) != name:
            raise InputError(f"{flag(other)} and {flag(name)} both name {path}. Give each its own file.")
        if path.exists() and any(
            os.path.samefile(own, source) for source in sources for own in (path, path.parent)
        ):
            raise InputError(f"Cannot write {path}: it is one of the inputs. Choose another name.")


def print_tables(args: argparse.Namespace, tables: Iterable[Table | None], *closing: str) -> None:
    """The tables, any ``closing`` lines, and which files were written."""
    for table in filter(None, tables):
        print_table(*table)
    for line in [*closing, *(f"Wrote {path}" for path in given(args, *_SUFFIXES).values())]:
        print(printable(line))


def deliver(args: argparse.Namespace, findings: Findings, extra: dict[str, Any]) -> None:
    """Write the files of solve, and print JSON if it is asked for.

    Files come before anything is printed, so that a reader who closes the pipe early does not lose them.
    """
    dispatch, times = findings.dispatch, None if findings.is_hour else findings.times
    members, periods = (times, None) if dispatch.period_hours is None else (None, times)
    if args.table is not None:
        write_atomically(args.table, sheet(findings))
    if args.out is not None:
        export.save(dispatch, args.out, members, periods, extra)
    if args.report is not None:
        from diffopf.report.dispatch_page import dispatch_page  # loads matplotlib

        write_atomically(args.report, dispatch_page(findings, args.warnings))
    if args.json:
        print(export.to_json(dispatch, members, periods, extra), end="")
