"""Dispatch an hour or a day of a study, or solve the ordinary DC-OPF of a case file.

examples:
  diffopf solve                              the paper's 30-bus case
  diffopf solve --dispatch no-risk           the same with the wind fixed at its forecast
  diffopf solve rts-gmlc --budget 5000 --report dispatch.html
  diffopf solve case118.m --out prices.csv
  diffopf solve rts-gmlc --outages all --redispatch 10
  diffopf solve rts-gmlc --redispatch 10 --two-stage --count 100
  diffopf solve rts-gmlc-full --day 2020-07-09 --report day.html --table day.csv
  diffopf solve network.nc --periods all
"""

import argparse

from diffopf.cli.flags import add_output_arguments, add_problem_arguments, finite, given, refuse_flags

_SERIES = ("forecast", "features", "load")
_WITH_CHECKPOINT = ("day", "outages", "redispatch", "reserves", "two_stage", "device")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dispatch",
        choices=("cvar", "no-risk", "opf"),
        help="cvar chooses the wind to commit (the default with farms), no-risk commits the forecast, "
        "and opf has no wind",
    )
    changes = ["dispatch", *add_problem_arguments(parser, finite)]
    parser.set_defaults(own_flags=[name for name in changes if name not in _WITH_CHECKPOINT])
    add_output_arguments(parser).add_argument(
        "--table", metavar="FILE", help="also write a .csv file of periods by farms and generators"
    )
    group = parser.add_argument_group(
        "a day's dispatch by a trained or tuned policy",
        "Without --day, every hour of the new files is dispatched, or else the study's last day.",
    )
    group.add_argument("--checkpoint", metavar="FILE", help="the policy, from diffopf train or diffopf tune")
    for kind in _SERIES:
        text = f"new {kind}, laid out like the study's own; repeat it for several files"
        group.add_argument(f"--{kind}", metavar="FILE", action="append", help=text)


def run(args: argparse.Namespace) -> None:
    if args.checkpoint is not None:
        refuse_flags(args, ("time", "periods"), "with --checkpoint, which dispatches whole days. Use --day")
        refuse_flags(args, args.own_flags, "with --checkpoint, which brings its own scenarios and settings")
        from diffopf.cli.schedule import solve_by_policy

        solve_by_policy(args, given(args, *_SERIES))
        return
    refuse_flags(args, _SERIES, "without --checkpoint")
    if args.periods is None and args.day is None:
        remedy = "Use --out" if args.two_stage else "Add --day or --periods"
        refuse_flags(args, ["table"], f"to a single hour. {remedy}")
    from diffopf.cli.solving import solve

    solve(args)
