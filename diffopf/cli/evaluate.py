"""Backtest policies on days that they have not seen, with the exact dispatch.

The study's raw forecast and perfect foresight are always included. Checkpoints with one name, such as several
seeds, are averaged.

examples:
  diffopf evaluate rts-gmlc
  diffopf evaluate rts-gmlc runs/mse runs/focused --report backtest.html
  diffopf evaluate rts-gmlc mse=runs/mse0 mse=runs/mse1 tuned.pt --baseline mse --out table.csv
  diffopf evaluate rts-gmlc-full runs/headroom --redispatch 10 --days
"""

import argparse
import os
from pathlib import Path

from diffopf.cli.flags import finite, given, study_of
from diffopf.cli.learning import add_history_arguments
from diffopf.cli.terminal import printable
from diffopf.errors import InputError
from diffopf.io.files import json_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_history_arguments(parser)
    add = parser.add_argument
    add(
        "checkpoints", nargs="*", metavar="[NAME=]CHECKPOINT", help="a policy's .pt file, or its run's folder"
    )
    add("--period", choices=("test", "validation"), help="default test; make choices on validation")
    add("--baseline", metavar="NAME", help="the method that the others are compared with (default the first)")
    add("--tail-level", type=finite, metavar="X", help="the level of the reported CVaRs (default 0.95)")
    add("--out", metavar="FILE", help="also write the table to a .csv or .json file")
    add("--table", metavar="FILE", help="also write each hour's figures to a .csv file")
    add("--report", metavar="FILE", help="also write a self-contained .html page with plots")


def run(args: argparse.Namespace) -> None:
    from diffopf.cli import output
    from diffopf.learn import Policy, evaluate
    from diffopf.learn.arguments import require_choice
    from diffopf.learn.backtests.backtest import RAW, describe_hours, summary
    from diffopf.report import backtest_tables
    from diffopf.study.model import dated_forecast

    study, paths = study_of(args, args.days), _named(args.checkpoints)
    output.check_outputs(args, report=(".html",))
    if args.baseline is not None:
        require_choice(
            "--baseline", args.baseline, [*([] if dated_forecast(study) is None else [RAW]), *paths]
        )
    policies = {name: [Policy.load(path) for path in runs] for name, runs in paths.items()}
    options = given(args, "period", "tail_level", "split", "days", "hours", "device", "two_stage")
    backtest = evaluate(study, policies, progress=not args.quiet, **options)
    baseline = args.baseline or backtest.table.index[0]
    for path in given(args, "out", "report").values():
        backtest.save(path, baseline)
    if args.table is not None:
        backtest.save_hourly(args.table)
    if args.json:
        print(json_text(summary(backtest, baseline)), end="")
        return
    print(printable(f"Backtest of {study.name}, {describe_hours(backtest)}"))
    policy_lines = [f"  {line}" for line in backtest_tables.policy_lines(backtest)]
    output.print_tables(args, backtest_tables.all_tables(backtest, baseline), "", "Policies", *policy_lines)


def _named(words: list[str]) -> dict[str, list[str]]:
    """Each method's checkpoints. Without a name, a method is called after its file or its run's folder."""
    named: dict[str, list[str]] = {}
    unnamed = set()
    for word in words:
        name, _, path = word.partition("=")
        is_named = bool(name and path) and not os.path.exists(word)
        if not is_named:
            place = Path(os.path.abspath(word))
            name = place.parent.name if place.name == "policy.pt" else place.name.removesuffix(".pt")
        if name in unnamed or (name in named and not is_named):
            raise InputError(
                f"Two checkpoints would both be called {name!r}. Write NAME=CHECKPOINT: with different names "
                "to compare them, or with one name to average them."
            )
        if not is_named:
            unnamed.add(name)
        named.setdefault(name, []).append(path if is_named else word)
    return named
