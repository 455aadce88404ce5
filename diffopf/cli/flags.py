"""The flags that several commands share. Nothing here loads torch, so that --help is quick."""

import argparse
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from diffopf.errors import InputError, OnePeriodWarning

if TYPE_CHECKING:
    from diffopf.study import Study
    from diffopf.study.setup import Setup

_Changed = TypeVar("_Changed", "Study", "Setup")

# The numbers that a sweep can vary.
SETTINGS = {
    "mu": "the weight on risk, > 0 (default 1)",
    "budget": "instead of mu, the most risk to take in $/h; with --day or --periods, in $ for all of them",
    "beta": "the CVaR's level, in [0, 1) (default 0.95)",
    "mean_weight": "the share of the mean shortfall cost in the risk, in [0, 1]; 1 is risk-neutral",
    "load_scale": "multiply every load by this",
}
# A name with any value, unless it is part of a flag, a path or a quotation, or is called a study's key.
_NAME = re.compile(
    r"""(?<![\w/\\.'"\[-])(?P<name>[a-z_]+)(=(?P<value>'\w+'|\w+))?"""
    r"""(?![\w/\\'"-]|\.\w| in the study| in \[)"""
)
_AS_SUBJECT = re.compile(" (must be|belongs to|does not apply|were both given|and [a-z_]+ were both given)")
_AS_OBJECT = ("Leave ", "Give ", "Give another ", "Use ", "Raise ", "Lower ", "Set ")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def in_flags(message: str, flags: Mapping[str, str]) -> str:
    """``message`` with ``flags`` in place of the Python arguments that it names.

    A plain word, such as beta, counts only where the sentence takes it for an argument. A message about a
    study file names that file's keys, and stays as it is.
    """
    if ".toml: " in message:
        return message

    def spelled(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        is_meant = "_" in name or value or _AS_SUBJECT.match(message, found.end())
        if name not in flags or not (is_meant or message[: found.start()].endswith(_AS_OBJECT)):
            return found[0]
        return flags[name] + ("" if value in (None, "True") else " " + value.strip("'"))

    return _NAME.sub(spelled, message)


def finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number such as 0.95, not {text!r}")


def add_operation_arguments(group: argparse._ArgumentGroup) -> None:
    """Add the flags that ``with_operation`` applies to a study, --two-stage and --device."""
    add = group.add_argument
    add(
        "--outages",
        type=_branch_rows,
        metavar="all|ROWS",
        help="stay within limits after the loss of any one of these branches: rows from 1, such as 3,17",
    )
    add(
        "--redispatch",
        type=_minutes,
        metavar="MINUTES",
        help="settle by redispatch, in which each generator moves as far as it can ramp in this time; "
        "the word reserves holds it to the reserve bought from it",
    )
    add("--reserves", action="store_true", help="buy the case file's own reserves")
    add("--two-stage", action="store_true", help="plan for the cost after redispatch in each scenario")
    add("--device", help="where to compute: cpu (the default), cuda, or one such as cuda:1")


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that the user set; the others keep their defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def with_operation(study: _Changed, args: argparse.Namespace) -> _Changed:
    """``study`` with --outages, --reserves and --redispatch, which keeps the prices of [redispatch]."""
    import numpy as np

    from diffopf.study.redispatch import Redispatch

    if (outages := args.outages) is not None:
        rows = np.arange(1, len(study.grid.branches.limit) + 1)
        if outages != "all" and max(outages) > len(rows):
            raise InputError(
                f"--outages names row {max(outages)}, but {study.grid.name} has {len(rows):,} branches."
            )
        study = replace(study, outages=outages if outages == "all" else np.isin(rows, outages))
    if args.redispatch is not None:
        minutes = None if args.redispatch == "reserves" else args.redispatch
        study = replace(study, redispatch=replace(study.redispatch or Redispatch(0), minutes=minutes))
    if args.reserves:
        if study.reserves is not None:
            raise InputError("--reserves takes the case file's own, but the study has [reserves]. Keep one.")
        if study.grid.reserves is None:
            raise InputError(
                f"--reserves takes the case file's own, but {study.grid.name} has none. "
                "Give them in a study's [reserves] table."
            )
        study = replace(study, reserves=study.grid.reserves)
    return study


@contextmanager
def heeding_periods(is_joined: bool) -> Iterator[None]:
    """Where several periods are dispatched, the readers' advice to do so has been taken."""
    with warnings.catch_warnings():
        if is_joined:
            warnings.simplefilter("ignore", OnePeriodWarning)
        yield


def study_of(args: argparse.Namespace, is_joined: bool) -> "Study":
    from diffopf.study import load_study

    with heeding_periods(is_joined):
        return with_operation(load_study(args.study), args)


def _branch_rows(text: str) -> Literal["all"] | list[int]:
    if text == "all":
        return "all"
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and len(part) < 10 and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(
            f"expected all, or rows of the branch table from 1 such as 3,17, not {text!r:.60}"
        )
    return [int(part) for part in parts]


def _periods(text: str) -> Literal["all"] | int:
    if text == "all":
        return "all"
    if not (text.isdecimal() and len(text) < 7 and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected all, or a count such as 24, not {text!r:.60}")
    return int(text)


def _minutes(text: str) -> float | str:
    if text == "reserves":
        return text
    with suppress(argparse.ArgumentTypeError):
        if (minutes := finite(text)) >= 0:
            return minutes
    raise argparse.ArgumentTypeError(f"expected minutes >= 0, or the word reserves, not {text!r:.60}")


def add_problem_arguments(parser: argparse.ArgumentParser, setting: Callable[[str], Any]) -> list[str]:
    """Add the study and the flags that change it, and return their names. ``setting`` parses SETTINGS."""
    parser.add_argument(
        "study",
        nargs="?",
        default="ieee30",
        metavar="STUDY",
        help="ieee30 (the default), rts-gmlc, rts-gmlc-full, a study's .toml file, or a case file",
    )
    group = parser.add_argument_group("changes to the study")
    add = group.add_argument
    for name, text in SETTINGS.items():
        add(flag(name), type=setting, metavar="X", help=text)
    add("--time", help="the hour to dispatch, or the first of --periods, such as '2020-07-09 19:00'")
    add("--periods", type=_periods, metavar="N|all", help="dispatch this many periods together")
    add("--day", metavar="DATE", help="dispatch this day's periods together")
    add("--count", type=int, metavar="S", help="the number of scenarios to draw")
    add("--seed", type=int, metavar="N", help="the seed of that draw")
    add("--capacity", type=finite, metavar="MW", help="let no farm commit more than this")
    add("--shed-price", type=finite, metavar="X", help="allow load shedding at this many $/MWh")
    add("--costs", metavar="PRICES", help="$/MWh for each generator, such as 10,50, or a file of them")
    add("--dc-model", choices=("matpower", "powermodels"), help="how reactances and taps give flows")
    add("--backend", choices=("auto", "torch", "cvxpy"), help="the solver (default auto)")
    add_operation_arguments(group)
    return [action.dest for action in group._group_actions]


def add_output_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON instead of tables")
    group.add_argument("--out", metavar="FILE", help="also write the results to a .json or .csv file")
    group.add_argument("--report", metavar="FILE", help="also write a self-contained .html page with plots")
    group.add_argument("--all", action="store_true", help="show every row of long tables")
    return group


def refuse_flags(args: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """A flag that would change nothing is an error, since its user expects it to."""
    for name in names:
        if getattr(args, name, None) is not None and getattr(args, name) is not False:
            raise InputError(f"{flag(name)} does not apply {reason.removesuffix('.')}.")
