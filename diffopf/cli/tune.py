"""Fit mu, beta, prices, headroom or reserve requirements to the realized cost, through the dispatch.

examples:
  diffopf tune ieee30 --parameters mu --mu 0.7          from 0.7 to the paper's mu = 1
  diffopf tune rts-gmlc --out tuned.pt
  diffopf tune rts-gmlc --checkpoint runs/crps --hourly --out hourly.pt
  diffopf tune rts-gmlc-full --redispatch 10 --parameters price headroom --hourly --out held.pt
  diffopf tune my.toml --redispatch reserves --parameters requirements
"""

import argparse

from diffopf.cli.flags import finite, given, study_of
from diffopf.cli.learning import add_fitting_arguments, add_history_arguments, fitting_options
from diffopf.errors import InputError
from diffopf.io.files import json_text
from diffopf.layer.parameters import RISK


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_history_arguments(parser)
    add = parser.add_argument
    add(
        "--parameters",
        nargs="+",
        choices=("mu", "beta", "price", "headroom", "requirements"),
        help="what to fit (default mu beta); price is each farm's, headroom the MW that generators "
        "hold back, and requirements each zone's MW of reserve",
    )
    add("--hourly", action="store_true", help="also set them hour by hour, from the expected wind and load")
    add("--checkpoint", metavar="FILE", help="take the scenarios and the start from this policy")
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
    from diffopf.cli import output
    from diffopf.learn.policies.checkpoint import file_of
    from diffopf.learn.policies.policy import Policy, parts_of
    from diffopf.learn.tuning.descent import tune
    from diffopf.report.tables import Table, amounts, table_of

    if args.hourly and args.out is None:
        raise InputError("--hourly fits a network, which only a checkpoint can hold. Add --out FILE.pt.")
    if "headroom" in (args.parameters or ()) and args.out is None:
        raise InputError("Only a checkpoint can hold each generator's headroom. Add --out FILE.pt.")
    study = study_of(args, args.days)
    output.check_outputs(args, [] if args.checkpoint is None else [file_of(args.checkpoint)], out=(".pt",))
    start = None if args.checkpoint is None else Policy.load(args.checkpoint)
    own = given(args, "parameters", "hourly", "steps", "period")
    policy = tune(study, start, **fitting_options(args), **own)
    if args.out is not None:
        policy.save(args.out)
    parts = parts_of(policy)
    (gain,) = parts.gains
    is_hourly = any(
        part.context_count for part in (parts.risk, parts.prices, *parts.holdings.values()) if part
    )
    before = {**{name: (gain.options or {})[name] for name in policy.options}, "cost": gain.start}
    after = {**policy.options, "cost": gain.best}
    prices = {} if parts.prices is None else dict(zip(study.farms.name, parts.prices().tolist(), strict=True))
    wanted = {} if parts.requirements is None else parts.requirements.wanted()
    required = {name: megawatts.tolist() for name, megawatts in wanted.items()}
    if args.json:
        content = {
            "version": 2 if required else 1,
            "study": study.name,
            "start": before,
            "tuned": after,
            "hourly": is_hourly,
        }
        print(json_text(content | required | ({"prices": prices} if prices else {})), end="")
        return
    judged = "fresh scenarios" if parts.origin.split is None else "the validation days"
    note = f"cost is the {gain.measure} on {judged}, in $/h, with the exact dispatch."
    if parts.headroom is not None:
        note += " The tuned policy holds headroom, whose MW diffopf evaluate shows."
    if is_hourly:
        note += " The tuned cost includes the hourly offsets, and the settings do not."
    if gain.best >= gain.start:
        note += " Nothing beat the start, so it is kept."
    rows = [
        [label, *(f"{value:,.2f}" if name == "cost" else f"{value:.3f}" for name, value in values.items())]
        for label, values in (("start", before), ("tuned", after))
    ]
    tables = [Table(f"Risk settings of {study.name}", ["", *before], rows, note)]
    if prices:
        note = "The plan multiplies them by mu."
        tables.append(amounts("Shortfall prices to plan with", ["farm", "$/MWh"], prices, note))
    if required:
        (up, down), note = required.values(), "In each hour they are cut to what the generators can hold."
        columns = {"zone": range(1, len(up) + 1), "up MW": up, "down MW": down}
        tables.append(table_of("Reserve requirements", columns, range(len(up)), note, 1))
    output.print_tables(args, tables)
