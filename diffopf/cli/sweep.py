"""Solve one batch over a range of mu, beta, the budget, the mean's weight or the load scale.

Give one of those flags several values: a list such as 0.5,1,2, or FIRST:LAST:COUNT for even steps.
Without one, mu runs from 0.5 to 2.

examples:
  diffopf sweep --mu 0.8:2:13 --report sweep.html
  diffopf sweep rts-gmlc --beta 0.5,0.8,0.95 --mu 0.7 --out sweep.csv
  diffopf sweep case118.m --load-scale 0.8:1.2:5
  diffopf sweep rts-gmlc-full --day 2020-07-09 --mu 0.5,0.7,1 --redispatch 10
"""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from diffopf.cli.flags import SETTINGS, add_output_arguments, add_problem_arguments, finite, flag
from diffopf.cli.terminal import print_table, printable
from diffopf.errors import DiffopfWarning, InputError
from diffopf.io.files import csv_text, json_text, write_atomically

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from torch import Tensor

    from diffopf.cli.problem import Problem
    from diffopf.layer.results.dispatch import Dispatch
    from diffopf.report.tables import Table

FORMAT = "diffopf.sweep"
MAX_VALUES = 1000
_DEFAULT_MU = "0.5:2:16"
_HEADINGS = {
    "wind": "Wind {}",
    "shed": "Shed {}",
    "generation_cost": "Generation",
    "cvar": "CVaR",
    "fresh_cvar": "Fresh CVaR",
    "multiplier": "Multiplier",
    "total_mean": "Total mean",
    "total_cvar": "Total CVaR",
    "moved_up": "Up {}",
    "moved_down": "Down {}",
    "real_time_shed": "Then shed {}",
    "lmp_min": "LMP min",
    "lmp_max": "LMP max",
    "binding_lines": "Binding",
    "binding_outages": "Outages",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, _values)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    name, values = _choose(args)

    from diffopf.cli.problem import read_problem, warn_of_low_ratings
    from diffopf.layer.results.labelled import outage_pairs
    from diffopf.report.tables import outage_table

    problem = read_problem(args, hint=" Without them only --load-scale can be swept.")
    dispatch = _solve(problem, name, values)
    warn_of_low_ratings(dispatch)
    results, trial = _results(problem, dispatch, name, values)
    times = None if problem.span is None else problem.span.times
    pairs = outage_pairs(dispatch, results.index, times)
    moments = [""] if times is None else [f" at {time}" for time in times]
    places = [f"{value:g}{moment}" for value in values for moment in moments]
    outages = outage_table(dispatch, args.all, name, places)
    # What version 1 can hold is still written in it.
    version = 2 if problem.settings.keys() & {"periods", "outages", "redispatch"} else 1
    table, description = _table(problem, results, trial), problem.describe(without=name)
    settings = {key: value for key, value in problem.settings.items() if key != name}
    head = {
        "format": FORMAT,
        "version": version,
        "study": problem.name,
        "parameter": name,
        "settings": settings,
    }
    body = {"warnings": args.warnings, "results": results.reset_index().to_dict("list")}
    as_json = json_text(head | body | ({} if pairs is None else {"outages": pairs.to_dict("list")}))
    if args.out is not None:
        as_csv = csv_text(results.reset_index().assign(version=version))
        write_atomically(args.out, as_json if args.out.lower().endswith(".json") else as_csv)
    if args.report is not None:
        from diffopf.report.dispatch_page import sweep_page

        write_atomically(
            args.report, sweep_page(description, dispatch, results, table, outages, args.warnings)
        )
    if args.json:
        print(as_json, end="")
        return
    print(printable(table.title), printable(description), sep="\n")
    print_table(*table._replace(title=f"Results by {name}"))
    if outages is not None:
        print_table(*outages)
    for path in filter(None, (args.out, args.report)):
        print(f"Wrote {printable(path)}")


def _values(text: str) -> float | list[float]:
    if ":" not in text:
        values = [finite(part) for part in text.split(",")]
        if len(values) > MAX_VALUES:
            raise argparse.ArgumentTypeError(f"expected at most {MAX_VALUES:,} values, not {len(values):,}")
        return values if len(values) > 1 else values[0]
    parts = [finite(part) for part in text.split(":")]
    if len(parts) != 3 or parts[2] % 1 or not 2 <= parts[2] <= MAX_VALUES:
        raise argparse.ArgumentTypeError(
            f"expected FIRST:LAST:COUNT such as 0.5:2:16, with COUNT from 2 to {MAX_VALUES:,}, not {text!r}"
        )
    first, last, count = parts
    return [float(f"{first + (last - first) * step / (count - 1):.12g}") for step in range(int(count))]


def _choose(args: argparse.Namespace) -> tuple[str, list[float]]:
    """The swept setting and its values. In ``args`` it is left with one value, to set the problem up."""
    if all(getattr(args, name) is None for name in ("mu", "budget")) and not _swept(args):
        args.mu = _values(_DEFAULT_MU)
    swept = _swept(args)
    if len(swept) != 1:
        found = f"{' and '.join(map(flag, swept))} both have" if swept else "no flag has"
        raise InputError(f"A sweep varies one setting, but {found} several values. Try --mu {_DEFAULT_MU}.")
    name, values = swept[0], getattr(args, swept[0])
    if name == "load_scale" and min(values) < 0:
        raise InputError(f"--load-scale must be >= 0, but holds {min(values):g}.")
    setattr(args, name, 1.0 if name == "load_scale" else values[0])
    return name, values


def _swept(args: argparse.Namespace) -> list[str]:
    return [name for name in SETTINGS if isinstance(getattr(args, name), list)]


def _solve(problem: "Problem", name: str, values: list[float]) -> "Dispatch":
    import torch

    from diffopf.errors import InfeasibleError, SolverError

    def change(value: torch.Tensor) -> dict[str, torch.Tensor]:
        if name != "load_scale":
            return {name: value}
        return {"load": value[(..., *[None] * (1 if problem.span is None else 2))] * problem.call["load"]}

    batch = problem.call["load"].new_tensor(values)
    dispatch = problem.solve(**change(batch), on_failure="status")
    failed = batch[~dispatch.ok]
    if len(failed):
        message = f"{len(failed)} of {len(batch)} values have no dispatch, first {name} {failed[0]:g}."
        try:
            problem.solve(**change(failed[0]))  # alone, it names its cause
        except (InfeasibleError, SolverError) as error:
            message += f" {error}"
            if len(failed) == len(batch):
                raise type(error)(message) from None
        warnings.warn(message, DiffopfWarning, stacklevel=1)
    return dispatch


def _results(
    problem: "Problem", dispatch: "Dispatch", name: str, values: list[float]
) -> tuple["pd.DataFrame", str]:
    """A row per value, and in words the scenarios behind its total costs."""
    import pandas as pd

    from diffopf.cli.trial import try_out
    from diffopf.layer.results import labelled
    from diffopf.report.measures import binding, mean_of, spread_of

    def total(power: "Tensor") -> "np.ndarray":
        """MW in one period, MWh over several."""
        summed = power.sum(-1).numpy()
        return summed if dispatch.period_hours is None else summed @ dispatch.period_hours

    costs = ("objective", "generation_cost", "shed_cost")
    columns: dict[str, Any] = {key: labelled.result(dispatch, key) for key in costs}
    columns["shed"], words = total(dispatch.shed), ""
    if problem.study is not None:
        trial = try_out(problem, dispatch, values if name == "beta" else problem.call["beta"])
        spread, words = spread_of(trial.costs, trial.beta, trial.probability), trial.words
        columns["wind"] = total(dispatch.wind)
        columns |= {key: labelled.result(dispatch, key) for key in ("var", "cvar", "multiplier")}
        if trial.is_fresh and problem.span is not None:
            columns["fresh_cvar"] = trial.fresh_cvar
        columns |= {f"total_{key}": column for key, column in spread._asdict().items()}
        if trial.real_time is not None:
            keys = ("moved_up", "moved_down", "real_time_shed", "surplus")
            columns |= {
                key: mean_of(part, trial.probability) for key, part in zip(keys, trial.real_time, strict=True)
            }
    lmp = dispatch.lmp[..., problem.grid.buses.in_service.tolist()].flatten(1).numpy()
    lines = binding(dispatch).any(tuple(range(1, dispatch.flow.ndim - 1))).sum(1)
    columns |= {"lmp_min": lmp.min(1), "lmp_max": lmp.max(1), "binding_lines": pd.array(lines, "Int64")}
    if (pairs := labelled.outage_pairs(dispatch)) is not None:
        dearest = pairs.drop_duplicates(["member", "lost", "branch"])
        named = [
            [
                f"{pair.lost}>{pair.branch}@{pair.price:.6g}"
                for pair in dearest[dearest["member"] == member].itertuples()
            ]
            for member in range(len(values))
        ]
        columns |= {
            "binding_outages": pd.array(list(map(len, named)), "Int64"),
            "pairs": list(map(" ".join, named)),
        }
    results = pd.DataFrame(columns, pd.Index(values, name=name))
    results.loc[~dispatch.ok.numpy()] = None
    results.insert(0, "status", labelled.status_words(dispatch))
    return results, words


def _table(problem: "Problem", results: "pd.DataFrame", trial: str) -> "Table":
    from diffopf.report.tables import Table, number

    hidden = {"multiplier": "budget" not in problem.call, "shed": problem.call["shed_price"] is None}
    shown = [column for column in _HEADINGS if column in results and not hidden.get(column)]
    digits = {"multiplier": 4, "lmp_min": 3, "lmp_max": 3, "binding_lines": 0, "binding_outages": 0}
    rows = [
        [f"{value:g}", *(number(row[column], digits.get(column, 2)) for column in shown)]
        if row["status"] == "optimal"
        else [f"{value:g}", row["status"], *["-"] * (len(shown) - 1)]
        for value, row in results.iterrows()
    ]
    money, power = ("$/h", "MW") if problem.span is None else ("$", "MWh")
    note = f"Costs in {money}, prices in $/MWh."
    note += f" CVaR is of the shortfall cost; the totals are on {trial}." if trial else ""
    note += " They are after redispatch, which moves and sheds these means." if "moved_up" in results else ""
    name = str(results.index.name)
    header = [name, *(_HEADINGS[column].format(power) for column in shown)]
    return Table(f"Sweep of {name} on {problem.name}", header, rows, note)
