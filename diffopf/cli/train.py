"""Train a wind forecaster: first on a statistical score, then on the cost of its dispatch.

The same command resumes a run that was stopped. It needs Lightning: pip install 'diffopf[train]'

examples:
  diffopf train rts-gmlc --beta 0 --out runs/focused
  diffopf train rts-gmlc --model point --cost-epochs 0 --out runs/mse
  diffopf train rts-gmlc-full --model point --redispatch 10 --headroom --interleaved --out runs/headroom
  diffopf train rts-gmlc --count 8 --beta 0 --redispatch 10 --two-stage --out runs/two-stage
  diffopf train rts-gmlc --device cuda --devices 4 --out runs/four-gpus
"""

import argparse
from pathlib import Path

from diffopf.cli.flags import finite, given, refuse_flags, study_of
from diffopf.cli.learning import add_fitting_arguments, add_history_arguments, fitting_options
from diffopf.cli.terminal import print_table, printable
from diffopf.errors import InputError
from diffopf.io.files import json_text
from diffopf.layer.parameters import RISK

_OWN = ("score", "quantile", "score_epochs", "cost_epochs", "cost_weight", "patience", "weight_decay")
_OF_COST = ("cost_weight", "tail_weight", "tail_level", "tail_of", "smoothing")
_NAMED = 6  # of the farm network's inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_history_arguments(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="FOLDER", help="for logs, the run's state and the result, policy.pt")
    add = parser.add_argument_group("forecaster").add_argument
    add("--model", choices=("scenarios", "point"), help="default scenarios")
    add("--count", type=int, dest="scenario_count", metavar="S", help="its number of scenarios (default 64)")
    add("--checkpoint", metavar="FILE", help="go on from this policy instead")
    add = parser.add_argument_group("loss").add_argument
    add("--score", choices=("mse", "pinball", "crps", "energy"), help="default crps, or mse for a point")
    add("--quantile", type=finite, metavar="X", help="train a point on the pinball score at this level")
    add("--score-epochs", type=int, metavar="N", help="on the score alone (default 60; 0 from a checkpoint)")
    add("--cost-epochs", type=int, metavar="N", help="through the dispatch after that (default 10)")
    add("--cost-weight", type=finite, metavar="X", help="the cost's share of the loss in those (default 1)")
    add("--headroom", action="store_true", help="also learn the MW that generators hold back for redispatch")
    add("--requirements", action="store_true", help="also learn each zone's reserve requirements")
    add = add_fitting_arguments(parser, RISK).add_argument
    add("--learning-rate", type=finite, metavar="X", help="default 0.003")
    add("--weight-decay", type=finite, metavar="X", help="default 0.1")
    add("--batch-size", type=int, metavar="N", help="hours in a step, over all devices (default 128)")
    add("--patience", type=int, metavar="N", help="stop after N epochs without progress (default 5)")
    add("--smoothing", type=finite, metavar="MW", help="the layer's while training (default 0)")
    add = parser.add_argument_group("hardware").add_argument
    add("--accelerator", choices=("cpu", "cuda"), help="like --device; with --devices alone, cuda if present")
    add("--devices", type=int, metavar="N", help="GPUs or CPU processes on each machine (default 1)")
    add("--nodes", type=int, dest="num_nodes", metavar="N", help="machines (default 1)")


def run(args: argparse.Namespace) -> None:
    from diffopf.learn import Policy, train
    from diffopf.learn.arguments import require_whole
    from diffopf.learn.data import splits
    from diffopf.learn.policies.descriptions import describe, farm_inputs
    from diffopf.learn.policies.policy import parts_of
    from diffopf.report.tables import number

    if args.checkpoint is not None:
        refuse_flags(args, ["model"], "with --checkpoint, which brings its own")
    if args.scenario_count is not None and (args.checkpoint is not None or args.model == "point"):
        raise InputError("--count applies only to a new scenarios model.")
    if args.cost_epochs == 0:
        refuse_flags(
            args,
            (*_OF_COST, "headroom", "requirements", "outages", "reserves", "redispatch"),
            "with --cost-epochs 0, which never dispatches",
        )
    require_whole(1, **given(args, "devices", "num_nodes"))
    study = study_of(args, args.days)
    policy = train(
        study,
        (args.model or "scenarios") if args.checkpoint is None else Policy.load(args.checkpoint),
        folder=args.out,
        trainer_options=given(args, "accelerator", "devices", "num_nodes"),
        **fitting_options(args),
        **given(args, *_OWN, "headroom", "requirements"),
    )

    from diffopf.learn.training.loop import is_main_process

    if not is_main_process():
        return
    path = str(Path(args.out) / "policy.pt")
    parts = parts_of(policy)
    split, inputs = parts.origin.split, farm_inputs(parts)
    assert split is not None
    if args.json:
        content = {"version": 1, "study": study.name, "checkpoint": path, "split": splits.written(split)}
        stages = {
            gain.stage: {"measure": gain.measure, "start": gain.start, "best": gain.best}
            for gain in parts.gains
        }
        print(json_text(content | policy.options | {"stages": stages, "farm_inputs": inputs}), end="")
        return
    rows = [[gain.stage, gain.measure, number(gain.start), number(gain.best)] for gain in parts.gains]
    kept = [gain.stage for gain in parts.gains if gain.best >= gain.start]
    notes = [f"Nothing beat the start of the {stage} stage, so it is kept." for stage in kept]
    print_table("On the validation days", ["stage", "measure", "start", "best"], rows, " ".join(notes))
    if inputs:
        more = f" and {len(inputs) - _NAMED} more" if len(inputs) > _NAMED else ""
        named = printable(", ".join(inputs[:_NAMED]))
        print(f"The farm network reads each farm's own series, such as {named}{more}.")
    elif inputs is not None:
        print("The farm network is not used: no input is named after every farm.")
    unseen = "the test blocks" if isinstance(split, str) else f"the days from {split[1]:%Y-%m-%d} on"
    print(f"Wrote {printable(path)} ({describe(parts).settings}). It has not seen {unseen}.")
    flags = " --days" * args.days + " --reserves" * args.reserves
    if (reach := args.redispatch) is not None:
        flags += f" --redispatch {reach if reach == 'reserves' else format(reach, 'g')}"
    if args.outages is not None:
        flags += f" --outages {'all' if args.outages == 'all' else ','.join(map(str, args.outages))}"
    print(f"Backtest it on those with: diffopf evaluate STUDY CHECKPOINT{flags}")
