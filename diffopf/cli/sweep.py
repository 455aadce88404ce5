"""Solve one batch over a range of mu, beta, the budget, the mean's weight or the load scale.

Give one of those flags several values: a list such as 0.5,1,2, or FIRST:LAST:COUNT for even steps.
Without one, mu runs from 0.5 to 2.

examples:
  diffopf sweep --mu 0.8:2:13 --report sweep.html
  diffopf sweep rts-gmlc --beta 0.5,0.8,0.95 --mu 0.7 --out sweep.csv
  diffopf sweep case118.m --load-scale 0.8:1.2:5
"""

import argparse
import warnings
from typing import TYPE_CHECKING

from diffopf.cli.flags import SETTINGS, add_output_arguments, add_problem_arguments, finite, flag
from diffopf.cli.terminal import print_table, printable
from diffopf.errors import DiffopfWarning, InputError
from diffopf.io.files import csv_text, json_text, write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from diffopf.cli.problem import Problem
    from diffopf.layer.result import Dispatch
    from diffopf.report.tables import Table

FORMAT, VERSION = "diffopf.sweep", 1
MAX_VALUES = 1000
_DEFAULT_MU = "0.5:2:16"
_HEADINGS = {
    "wind": "Wind MW",
    "shed": "Shed MW",
    "generation_cost": "Generation",
    "cvar": "CVaR",
    "multiplier": "Multiplier",
    "total_mean": "Total mean",
    "total_cvar": "Total CVaR",
    "lmp_min": "LMP min",
    "lmp_max": "LMP max",
    "binding_lines": "Binding",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, _values)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    name, values = _choose(args)

    from diffopf.cli.problem import read_problem

    problem = read_problem(args, hint=" Without them only --load-scale can be swept.")
    dispatch = _solve(problem, name, values)
    results, trial = _results(problem, dispatch, name, values)
    table, description = _table(problem, results, trial), problem.describe(without=name)
    settings = {key: value for key, value in problem.settings.items() if key != name}
    head = {
        "format": FORMAT,
        "version": VERSION,
        "study": problem.name,
        "parameter": name,
        "settings": settings,
    }
    as_json = json_text({**head, "warnings": args.warnings, "results": results.reset_index().to_dict("list")})
    if args.out is not None:
        as_csv = csv_text(results.reset_index().assign(version=VERSION))
        write_atomically(args.out, as_json if args.out.lower().endswith(".json") else as_csv)
    if args.report is not None:
        from diffopf.report.dispatch_page import sweep_page

        write_atomically(args.report, sweep_page(description, dispatch, results, table, args.warnings))
    if args.json:
        print(as_json, end="")
        return
    print(printable(table.title), printable(description), sep="\n")
    print_table(*table._replace(title=f"Results by {name}"))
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
        return {"load": value[..., None] * problem.call["load"]} if name == "load_scale" else {name: value}

    batch = torch.tensor(values, dtype=torch.float64)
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

    from diffopf.layer.export import to_frames
    from diffopf.report.measures import binding, spread_of

    summary = to_frames(dispatch, pd.Index(values, name=name))["summary"]
    results, trial = summary[["objective", "generation_cost", "shed_cost"]].copy(), ""
    results["shed"] = dispatch.shed.sum(-1).numpy()
    if problem.study is not None:
        costs, trial = problem.total_costs(dispatch)
        spread = spread_of(
            costs, values if name == "beta" else problem.call["beta"], problem.call.get("probability")
        )
        results["wind"] = dispatch.wind.sum(-1).numpy()
        results = results.assign(**{key: summary[key].to_numpy() for key in ("var", "cvar", "multiplier")})
        results = results.assign(**{f"total_{key}": column for key, column in spread._asdict().items()})
    lmp = dispatch.lmp.numpy()[:, problem.grid.buses.in_service]
    results = results.assign(lmp_min=lmp.min(1), lmp_max=lmp.max(1), binding_lines=binding(dispatch).sum(1))
    results = results.astype({"binding_lines": "Int64"})
    results.loc[~dispatch.ok.numpy()] = None
    results.insert(0, "status", summary["status"].to_numpy())
    return results, trial


def _table(problem: "Problem", results: "pd.DataFrame", trial: str) -> "Table":
    from diffopf.report.tables import Table, number

    hidden = {"multiplier": "budget" not in problem.call, "shed": problem.call["shed_price"] is None}
    shown = [column for column in _HEADINGS if column in results and not hidden.get(column)]
    digits = {"multiplier": 4, "lmp_min": 3, "lmp_max": 3, "binding_lines": 0}
    rows = [
        [f"{value:g}", *(number(row[column], digits.get(column, 2)) for column in shown)]
        if row["status"] == "optimal"
        else [f"{value:g}", row["status"], *["-"] * (len(shown) - 1)]
        for value, row in results.iterrows()
    ]
    note = "Costs in $/h, prices in $/MWh."
    note += f" CVaR is of the shortfall cost; the totals are on {trial}." if trial else ""
    name = str(results.index.name)
    return Table(
        f"Sweep of {name} on {problem.name}", [name, *(_HEADINGS[column] for column in shown)], rows, note
    )
