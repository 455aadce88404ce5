"""A backtest's tables as formatted text, for the terminal and for the page."""

import math

import pandas as pd

from diffopf.layer.results.labelled import HELD
from diffopf.learn import Backtest
from diffopf.learn.backtests.backtest import PERFECT, conditions_of
from diffopf.report.tables import Table
from diffopf.study.settling import COST_PARTS


def all_tables(backtest: Backtest, baseline: str) -> list[Table]:
    table, changes, tail = backtest.table, backtest.compare(baseline), f"{100 * (1 - backtest.tail_level):g}%"
    costs = {"mean_cost": "mean", "cvar_cost": "CVaR", "regret": "regret", "cvar_regret": "CVaR of regret"}
    cost_note = (
        f"Regret is the cost above perfect foresight's. A CVaR is the mean of the worst {tail} of hours."
    )
    if conditions_of(backtest).days:
        cost_note += " Each hour counts with its day's mean cost."
    if table["regret_sd"].notna().any():
        costs["regret_sd"] = "regret's sd over runs"
    wind = {
        "shortfall_mwh": "shortfall (MWh)",
        "curtailed_mwh": "curtailed (MWh)",
        **({"moved_mwh": "moved (MWh)", "shed_mwh": "shed (MWh)"} if "moved_mwh" in table else {}),
        "rmse": "RMSE (MW)",
        "crps": "CRPS (MW)",
    }
    tables = [
        Table("Realized cost ($/h)", ["method", *costs.values()], _cells(table[list(costs)]), cost_note),
        Table(
            "Wind and forecast",
            ["method", *wind.values()],
            _cells(table[list(wind)]),
            "RMSE is of the scenarios' mean, and both scores are per farm."
            + (" Moved is what generators made above or below their plan." if "moved_mwh" in table else ""),
        ),
    ]
    if held := [name for name in HELD if name in table]:
        header = ["method", *(name.replace("_", " ") for name in held)]
        tables.append(Table("Held back for real time (mean MW)", header, _cells(table[held])))
    if "fuel_regret" in table:
        parts = table[[f"{part}_regret" for part in COST_PARTS]].drop(PERFECT)
        premiums = "premiums" if conditions_of(backtest).settlement else "shortfall"
        header, note = (
            ["method", "fuel", premiums, "reserves", "shedding"],
            "Each is above perfect foresight's.",
        )
        tables.insert(1, Table("Parts of the regret ($/h)", header, _cells(parts), note))
    if len(changes) > 1:
        rows = [
            [str(method), _change(row, "regret"), _change(row, "cvar_regret")]
            for method, row in changes.drop(baseline).iterrows()
        ]
        note = (
            "Below 0 is better. The period is too short for intervals."
            if changes["regret_low"].isna().all()
            else "Below 0 is better. Brackets hold 95% intervals from a paired block bootstrap of the days."
        )
        tables.insert(
            1, Table(f"Change against {baseline}", ["method", "regret", "CVaR of regret"], rows, note)
        )
    return tables


def policy_lines(backtest: Backtest) -> list[str]:
    """A few sentences on each method. Runs that differ get one line each."""
    lines = []
    for method, runs in conditions_of(backtest).policies.items():
        are_alike = len(set(runs)) == 1
        for number, run in enumerate(runs[:1] if are_alike else runs, 1):
            which = f", run {number}" if not are_alike else f", {len(runs)} runs" if len(runs) > 1 else ""
            fit = f" Fitted to {run.fitted_to}." if run.fitted_to else ""
            fit += f" Training days: {run.training}." if run.training else ""
            lines.append(f"{method}{which}: {run.wind}, with {run.settings}.{fit}")
    return lines


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """Each column gets the decimals that show its largest value to four digits."""
    decimals = [max(0, 3 - math.floor(math.log10(top))) if top > 1e-3 else 3 for top in table.abs().max()]
    return [
        [str(method), *("" if math.isnan(v) else f"{v:z,.{d}f}" for v, d in zip(row, decimals, strict=True))]
        for method, row in table.iterrows()
    ]


def _change(row: pd.Series, name: str) -> str:
    value, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    if math.isnan(value):
        return ""
    return f"{value:+z.1f}%" + ("" if math.isnan(low) else f" [{low:+z.1f}, {high:+z.1f}]")
