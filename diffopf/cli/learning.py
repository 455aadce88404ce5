"""What tune, train and evaluate share. Nothing here loads torch, so that --help is quick."""

import argparse
from collections.abc import Iterable
from typing import Any

from diffopf.cli.flags import add_operation_arguments, finite, flag, given
from diffopf.layer.parameters import RISK


def add_history_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", metavar="STUDY", help="rts-gmlc, rts-gmlc-full, ieee30 (tune only) or a study's .toml file"
    )
    group = parser.add_argument_group("history")
    split = group.add_mutually_exclusive_group()
    split.add_argument(
        "--split",
        nargs=2,
        metavar="DATE",
        help="the first day of validation and of the test period (default: after 60%% and 80%% of the days)",
    )
    split.add_argument(
        "--interleaved",
        action="store_const",
        const="interleaved",
        dest="split",
        help="split into blocks of three days instead, so that every season is in every part",
    )
    group.add_argument("--days", action="store_true", help="dispatch whole days, with ramps and storage")
    group.add_argument("--hours", type=int, metavar="N", help="use only N hours of each part of the split")
    add_operation_arguments(parser.add_argument_group("changes to the study"))
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_fitting_arguments(parser: argparse.ArgumentParser, risk: Iterable[str]) -> argparse._ArgumentGroup:
    """Add the flags of both tune and train, and return the optimizer's group for more."""
    add = parser.add_argument_group("realized cost").add_argument
    add("--tail-weight", type=finite, metavar="X", help="0 fits its mean (default), 1 its CVaR, or a blend")
    add("--tail-level", type=finite, metavar="X", help="the level of that CVaR (default 0.95)")
    add("--tail-of", choices=("cost", "regret"), help="default cost; regret is that above perfect foresight")
    add = parser.add_argument_group("risk settings, instead of the study's or the checkpoint's").add_argument
    for name in risk:
        setting = RISK[name]
        unit = f", in {setting.unit}" if setting.unit else ""
        add(flag(name), type=finite, metavar="X", help=f"{setting.meaning}{unit} ({setting.range})")
    group = parser.add_argument_group("optimizer")
    group.add_argument("--seed", type=int, metavar="N", help="the same seed repeats a run (default 0)")
    return group


def fitting_options(args: argparse.Namespace) -> dict[str, Any]:
    shared = ("split", "hours", "tail_weight", "tail_level", "tail_of", "seed", "scenario_count", "smoothing")
    return {
        **given(args, *shared, "days", "two_stage", "learning_rate", "batch_size", "device"),
        "options": given(args, *RISK),
        "progress": not args.quiet,
    }
