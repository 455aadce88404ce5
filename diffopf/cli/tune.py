"""Fit mu and beta to the realized cost, by gradient through the dispatch.

examples:
  diffopf tune ieee30 --parameters mu --mu 0.7          from 0.7 to the paper's mu = 1
  diffopf tune rts-gmlc --out tuned.pt
  diffopf tune rts-gmlc --checkpoint runs/crps --hourly --out hourly.pt
"""

import argparse

from diffopf.cli.flags import finite
from diffopf.cli.learning import (
    add_fitting_arguments,
    add_history_arguments,
    check_output,
    fitting_options,
    given,
)
from diffopf.cli.terminal import print_table, printable
from diffopf.errors import InputError
from diffopf.io.files import json_text
from diffopf.layer.parameters import RISK


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_history_arguments(parser)
    add = parser.add_argument
    add("--parameters", nargs="+", choices=("mu", "beta"), help="what to fit (default both)")
    add(
        "--hourly",
        action="store_true",
        help="also set them hour by hour, from the expected wind and the load",
    )
    add(
        "--checkpoint",
        metavar="FILE",
        help="take the scenarios and the start from this policy, not the study",
    )
    add("--count", type=int, dest="scenario_count", metavar="S", help="the number of scenarios to draw")
    add("--out", metavar="FILE", help="write the tuned policy to this .pt file")
    # A fitted mu would take the place of any setting that replaces it.
    risk = [name for name, setting in RISK.items() if "mu" not in setting.replaces]
    add = add_fitting_arguments(parser, risk).add_argument
    add("--steps", type=int, metavar="N", help="default 150")
    add("--learning-rate", type=finite, metavar="X", help="default 0.2")
    add("--batch-size", type=int, metavar="N", help="hours in a step (default 64)")
    add("--smoothing", type=finite, metavar="MW", help="at the first step (default 3%% of the mean farm)")
    add("--period", choices=("train", "validation"), help="the days that give the gradient (default train)")


def run(args: argparse.Namespace) -> None:
    from diffopf.learn.policies.policy import Policy, parts_of
    from diffopf.learn.tuning.descent import tune
    from diffopf.study import load_study

    if args.hourly and args.out is None:
        raise InputError("--hourly fits a network, which only a checkpoint can hold. Add --out FILE.pt.")
    study = load_study(args.study)
    check_output(args.out, (".pt",), args.study, args.checkpoint)
    start = None if args.checkpoint is None else Policy.load(args.checkpoint)
    own = given(args, "parameters", "hourly", "steps", "period")
    policy = tune(study, start, **fitting_options(args), **own)
    if args.out is not None:
        policy.save(args.out)
    parts = parts_of(policy)
    gain, is_hourly = parts.risk.gain, bool(parts.risk.context_count)
    assert gain is not None
    before = {**gain.start, "cost": gain.start_cost}
    after = {**policy.options, "cost": gain.cost}
    if args.json:
        content = {"version": 1, "study": study.name, "start": before, "tuned": after, "hourly": is_hourly}
        print(json_text(content), end="")
        return
    judged = "fresh scenarios" if parts.origin.split is None else "the validation days"
    measure = "mean" if not args.tail_weight else "CVaR" if args.tail_weight == 1 else "mean and CVaR"
    quantity = "regret" if args.tail_of == "regret" else "realized cost"
    note = f"cost is the {measure} of the exact dispatch's {quantity} on {judged}, in $/h."
    if gain.cost >= gain.start_cost:
        note += " Nothing beat the start, so it is kept."
    rows = [
        [label, *(f"{value:,.2f}" if name == "cost" else f"{value:.3f}" for name, value in values.items())]
        for label, values in (
            ("start", before),
            ("tuned, before hourly offsets" if is_hourly else "tuned", after),
        )
    ]
    print_table(f"Risk settings of {study.name}", ["", *before], rows, note)
    if args.out is not None:
        print(f"Wrote {printable(args.out)}")
