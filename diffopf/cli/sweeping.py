"""The work of ``diffopf sweep``: one batch, and a row of results for each value."""

import argparse
from typing import Any

import pandas as pd
import torch

from diffopf.checks.warning import warn
from diffopf.cli import output
from diffopf.cli.flags import flag
from diffopf.cli.request import Request, read_request
from diffopf.cli.terminal import printable
from diffopf.cli.trial import try_out
from diffopf.errors import InfeasibleError, SolverError
from diffopf.io.files import csv_text, json_text, write_atomically
from diffopf.layer.results import labelled
from diffopf.layer.results.dispatch import Dispatch
from diffopf.report.measures import at_risk, binding, energy
from diffopf.report.tables import Table, number, outage_table

FORMAT = "diffopf.sweep"
_HEADINGS = {
    "wind": "Wind {}",
    "shed": "Shed {}",
    "generation_cost": "Generation",
    "reserve_cost": "Reserves",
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


def sweep(args: argparse.Namespace, name: str, values: list[float]) -> None:
    request = read_request(args, hint=" Without them only --load-scale can be swept.")
    dispatch = _solve(request, name, values)
    results, trial = _results(request, dispatch, pd.Index(values, name=name))
    times = request.span.labels if request.span.is_joined else None
    pairs = labelled.outage_pairs(dispatch, results.index, times)
    moments = [""] if times is None else [f" at {time}" for time in times]
    places = [f"{value:g}{moment}" for value in values for moment in moments]
    outages = outage_table(dispatch, args.all, name, places)
    # It is written in the first version that can hold it.
    version = 2 if request.settings.keys() & {"periods", "outages", "redispatch"} else 1
    version = 3 if request.two_stage or dispatch.reserves is not None else version
    title, description = f"Sweep of {name} on {request.name}", request.describe(without=name)
    tables = [_table(request, results, trial, at_risk(dispatch)), outages]
    settings = {key: value for key, value in request.settings.items() if key != name}
    content = {
        "format": FORMAT,
        "version": version,
        "study": request.name,
        "parameter": name,
        "settings": settings,
        "warnings": args.warnings,
        "results": results.reset_index().to_dict("list"),
    }
    as_json = json_text(content | ({} if pairs is None else {"outages": pairs.to_dict("list")}))
    if args.out is not None:
        as_csv = csv_text(results.reset_index().assign(version=version))
        write_atomically(args.out, as_json if args.out.lower().endswith(".json") else as_csv)
    if args.report is not None:
        from diffopf.report.dispatch_page import sweep_page

        write_atomically(
            args.report, sweep_page(title, description, dispatch, results, tables, args.warnings)
        )
    if args.json:
        print(as_json, end="")
    else:
        print(printable(title), printable(description), sep="\n")
        output.print_tables(args, tables)


def _solve(request: Request, name: str, values: list[float]) -> Dispatch:
    def change(value: torch.Tensor) -> dict[str, Any]:
        if name != "load_scale":
            return {name: value}
        return {"load": value[(..., *[None] * request.call["load"].ndim)] * request.call["load"]}

    batch = request.call["load"].new_tensor(values)
    dispatch = request.solve(**change(batch), on_failure="status")
    failed = batch[~dispatch.ok]
    if len(failed):
        message = f"{len(failed)} of {len(batch)} values have no dispatch, first {flag(name)} {failed[0]:g}."
        try:
            request.solve(**change(failed[0]))  # alone, it names its cause
        except (InfeasibleError, SolverError) as error:
            message += f" {error}"
            if len(failed) == len(batch):
                raise type(error)(message) from None
        warn(message)
    return dispatch


def _results(request: Request, dispatch: Dispatch, values: pd.Index) -> tuple[pd.DataFrame, str]:
    """A row per value, and in words the scenarios behind its total costs."""
    costs = ["objective", "generation_cost", "shed_cost", *["reserve_cost"] * (dispatch.reserves is not None)]
    columns: dict[str, Any] = {key: labelled.result(dispatch, key) for key in costs}
    columns["shed"], words = energy(dispatch, dispatch.shed).numpy(), ""
    if request.study is not None:
        trial = try_out(request, dispatch, values.tolist() if values.name == "beta" else request.call["beta"])
        words = trial.words
        columns["wind"] = energy(dispatch, dispatch.wind).numpy()
        columns |= {key: labelled.result(dispatch, key) for key in ("var", "cvar", "multiplier")}
        if trial.is_fresh and request.span.is_joined:
            columns["fresh_cvar"] = trial.fresh_cvar
        columns |= {f"total_{key}": column for key, column in trial.spread._asdict().items()}
        for key, mean in trial.real_time_means.items():
            columns["real_time_shed" if key == "shed" else key] = mean
    lmp = dispatch.lmp[..., dispatch.grid.buses.in_service.tolist()].flatten(1).numpy()
    lines = binding(dispatch).any(tuple(range(1, dispatch.flow.ndim - 1))).sum(1)
    columns |= {"lmp_min": lmp.min(1), "lmp_max": lmp.max(1), "binding_lines": pd.array(lines, "Int64")}
    if (pairs := labelled.outage_pairs(dispatch)) is not None:
        named: list[list[str]] = [[] for _ in values]
        for pair in pairs.drop_duplicates(["member", "lost", "branch"]).itertuples():
            named[pair.member].append(f"{pair.lost}>{pair.branch}@{pair.price:.6g}")
        columns["binding_outages"] = pd.array(list(map(len, named)), "Int64")
        columns["pairs"] = list(map(" ".join, named))
    results = pd.DataFrame(columns, values)
    results.loc[~dispatch.ok.numpy()] = None
    results.insert(0, "status", labelled.status_words(dispatch))
    return results, words


def _table(request: Request, results: pd.DataFrame, trial: str, risked: str) -> Table:
    hidden = {"multiplier": "budget" not in request.call, "shed": request.setup.shed_price is None}
    shown = [column for column in _HEADINGS if column in results and not hidden.get(column)]
    digits = {"multiplier": 4, "lmp_min": 3, "lmp_max": 3, "binding_lines": 0, "binding_outages": 0}
    rows = [
        [f"{value:g}", *(number(row[column], digits.get(column, 2)) for column in shown)]
        if row["status"] == "optimal"
        else [f"{value:g}", row["status"], *["-"] * (len(shown) - 1)]
        for value, row in results.iterrows()
    ]
    money, power = ("$", "MWh") if request.span.is_joined else ("$/h", "MW")
    note = f"Costs in {money}, prices in $/MWh."
    note += f" CVaR is of the {risked}; the totals are on {trial}." if trial else ""
    note += " They are after redispatch, which moves and sheds these means." if "moved_up" in results else ""
    name = str(results.index.name)
    header = [name, *(_HEADINGS[column].format(power) for column in shown)]
    return Table(f"Results by {name}", header, rows, note)
