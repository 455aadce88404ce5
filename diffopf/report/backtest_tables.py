"""A backtest's tables as formatted text, for the terminal and for the page."""

import math

import pandas as pd

from diffopf.layer.results.labelled import HELD
from diffopf.learn import Backtest
from diffopf.learn.backtests.backtest import PERFECT, conditions_of
from diffopf.report.tables import Table, number
from diffopf.study.settling import COST_PARTS

_COSTS = {"mean_cost": "mean", "cvar_cost": "CVaR", "regret": "regret", "cvar_regret": "CVaR of regret"}
_SCORES = {"rmse": "RMSE (MW)", "crps": "CRPS (MW)"}
_ENERGY = {f"{name}_mwh": f"{name} (MWh)" for name in ("shortfall", "curtailed", "moved", "shed")}


def all_tables(backtest: Backtest, baseline: str) -> list[Table]:
    table, how, tail = backtest.table, conditions_of(backtest), f"{100 * (1 - backtest.tail_level):g}%"
    note = f"Regret is the cost above perfect foresight's. A CVaR is the mean of the worst {tail} of hours."
    note += " Each hour counts with its day's mean cost." if how.days else ""
    tables = [_table("Realized cost ($/h)", table, _COSTS | {"regret_sd": "regret's sd over runs"}, note)]
    tables.append(_change_table(backtest, baseline))
    words = ("fuel", "premiums" if how.settlement else "shortfall", "reserves", "shedding")
    parts = {f"{part}_regret": word for part, word in zip(COST_PARTS, words, strict=True)}
    note = "Each is above perfect foresight's."
    tables.append(_table("Parts of the regret ($/h)", table.drop(PERFECT), parts, note))
    note = "RMSE is of the scenarios' mean, and both scores are per farm."
    note += " Moved is what generators made above or below their plan." if "moved_mwh" in table else ""
    tables.append(_table("Wind and forecast", table, _ENERGY | _SCORES, note))
    held = {name: name.replace("_", " ") for name in HELD}
    tables.append(_table("Held back for real time (mean MW)", table, held))
    return [table for table in tables if table.rows]


def policy_lines(backtest: Backtest) -> list[str]:
    """A few sentences on each method. Runs that differ get one line each."""
    lines = []
    for method, runs in conditions_of(backtest).policies.items():
        are_alike = len(set(runs)) == 1
        for place, run in enumerate(runs[:1] if are_alike else runs, 1):
            which = f", run {place}" if not are_alike else f", {len(runs)} runs" if len(runs) > 1 else ""
            fit = f" Fitted to {run.fitted_to}." if run.fitted_to else ""
            fit += f" Training days: {run.training}." if run.training else ""
            lines.append(f"{method}{which}: {run.wind}, with {run.settings}.{fit}")
    return lines


def _table(title: str, table: pd.DataFrame, headings: dict[str, str], note: str = "") -> Table:
    """The columns that have values, each with the decimals that show its largest to four digits."""
    table = table.filter(headings).dropna(axis=1, how="all").rename(columns=headings)
    decimals = [max(0, 3 - math.floor(math.log10(top))) if top > 1e-3 else 3 for top in table.abs().max()]
    rows = [[str(method), *map(number, row, decimals)] for method, row in table.iterrows()]
    return Table(title, ["method", *table], [] if table.empty else rows, note)


def _change_table(backtest: Backtest, baseline: str) -> Table:
    changes = backtest.compare(baseline)
    rows = [
        [str(method), _change(row, "regret"), _change(row, "cvar_regret")]
        for method, row in changes.drop(baseline).iterrows()
    ]
    note = "Brackets hold 95% intervals from a paired block bootstrap of the days."
    note = "The period is too short for intervals." if changes["regret_low"].isna().all() else note
    header = ["method", "regret", "CVaR of regret"]
    return Table(f"Change against {baseline}", header, rows, f"Below 0 is better. {note}")


def _change(row: pd.Series, name: str) -> str:
    value, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    if math.isnan(value):
        return ""
    return f"{value:+z.1f}%" + ("" if math.isnan(low) else f" [{low:+z.1f}, {high:+z.1f}]")
