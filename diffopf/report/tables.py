"""Formatted tables for terminal and page, and those of a dispatch's costs and outages."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffopf.grid.model import Bools, Floats, Ints
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.export import money_unit
from diffopf.layer.results.labelled import has_two_stages, outage_pairs
from diffopf.report import measures
from diffopf.report.findings import Findings

# A table of up to _WHOLE_ROWS is shown whole, and a longer one is cut to _CUT_ROWS.
_WHOLE_ROWS, _CUT_ROWS = 30, 16
_HAPPENS = 0.005  # MW or MWh; less is shown as 0.00


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def number(value: Any, digits: int = 2) -> str:
    """Fixed point with thousands marks, never "-0.00", and "-" for no value or no bound."""
    return f"{float(value):z,.{digits}f}" if np.isfinite(float(value)) else "-"


def table_of(
    title: str, columns: Mapping[str, Any], rows: Iterable[int], note: str = "", digits: int = 2
) -> Table:
    """These ``rows`` of the ``columns``. Floats get ``digits`` decimals, and all else is shown as it is."""

    def cell(value: object) -> str:
        return number(value, digits) if isinstance(value, float | np.floating) else str(value)

    cells = [[cell(column[row]) for column in columns.values()] for row in rows]
    return Table(title, list(columns), cells, note.strip())


def amounts(title: str, header: list[str], values: Mapping[str, Any], note: str = "") -> Table:
    """A row for each name and its number."""
    return Table(title, header, [[name, number(value)] for name, value in values.items()], note)


def cut(chosen: Bools | bool, size: Floats, whole: bool, what: str) -> tuple[Ints, str]:
    """All of the ``chosen`` rows, or the largest with a note that says so."""
    rows = np.flatnonzero(np.broadcast_to(chosen, size.shape))
    if whole or len(rows) <= _WHOLE_ROWS:
        return rows, ""
    largest = np.argsort(-size[rows].round(6), kind="stable")[:_CUT_ROWS]
    return rows[largest], f"{_CUT_ROWS} of {len(rows):,} {what}."


def cost_table(found: Findings) -> Table | None:
    dispatch, trial = found.dispatch, found.trial
    if dispatch.status.ndim:  # single hours have their costs in the table of periods
        return None
    costs: dict[str, Any] = {"Generation": dispatch.generation_cost}
    if dispatch.shed.sum() > measures.POWER_NOISE:
        costs["Load shedding"] = dispatch.shed_cost
    if dispatch.reserve_cost is not None:
        costs["Reserves"] = dispatch.reserve_cost
    if trial is not None:
        level, what = f"{100 * trial.beta:g}%", measures.at_risk(dispatch).removesuffix(" cost").capitalize()
        costs[f"{what}, mean"] = trial.fitted_mean
        costs |= {f"{what}, {level} VaR": dispatch.var, f"{what}, {level} CVaR": dispatch.cvar}
        if trial.is_fresh and not found.is_hour:
            costs[f"Shortfall, {level} CVaR on fresh scenarios"] = trial.fresh_cvar
    if found.risk_role or dispatch.farms is None or has_two_stages(dispatch):
        costs["Objective"] = dispatch.objective
    note = ""
    if has_two_stages(dispatch):
        but = "" if dispatch.reserve_cost is None else " but not reserves"
        note = f"The cost after redispatch is that of the plan's own scenarios. It includes generation{but}."
    if found.risk_role == "budget":
        multiplier = float(dispatch.multiplier)
        note = f"The budget's multiplier is {multiplier:.4f}: the mu that gives the same dispatch."
        note = note if multiplier > 1e-6 else "The budget does not bind."
    return amounts("Costs", ["Cost", found.money], costs, note)


def trial_table(found: Findings) -> Table | None:
    if (trial := found.trial) is None:
        return None
    level = f"{100 * trial.beta:g}%"
    names = ["Mean", "Standard deviation", f"{level} VaR", f"{level} CVaR"]
    what = "Plan and shortfall" if found.dispatch.reserves is not None else "Generation and shortfall"
    header = ["After redispatch" if trial.real_time else what, found.money]
    return amounts(f"Total cost on {trial.words}", header, dict(zip(names, trial.spread, strict=True)))


def real_time_table(found: Findings) -> Table | None:
    if (trial := found.trial) is None or not trial.real_time:
        return None
    names, rows = ("Moved up", "Moved down", "Load shed", "Unavoidable surplus"), []
    for name, amount in zip(names, trial.real_time.values(), strict=True):
        mean, chance = (measures.mean_of(part, trial.probability) for part in (amount, amount > _HAPPENS))
        rows.append([name, number(mean), number(amount.max()), number(100 * chance, 1)])
    header = ["In real time", f"Mean {found.unit}", f"Most {found.unit}", "Scenarios %"]
    return Table("Redispatch", header, rows)


def tail_tables(found: Findings) -> list[Table]:
    """Who moves, and which lines bind, in the scenarios that make the CVaR of a redispatch."""
    if (trial := found.trial) is None or (tail := trial.tail) is None:
        return []
    grid, moved = found.dispatch.grid, tail.up + tail.down
    over = f"Means over the dearest {100 * (1 - trial.beta):g}% of {trial.words}."
    columns = measures.generator_labels(grid) | {f"Up {found.unit}": tail.up, f"Down {found.unit}": tail.down}
    rows, note = cut(moved > _HAPPENS, moved, found.whole, "that move, those that move most")
    movers = table_of("Who moves in the tail", columns, rows, f"{over} {note}" if len(rows) else "No one.")
    columns = measures.branch_labels(grid)
    columns |= {"Binds in %": 100 * tail.binds, "Mean price $/MWh": tail.line_price}
    rows, note = cut(tail.binds > 0, tail.line_price, found.whole, "lines, those with the highest price")
    lines = table_of("Lines that bind in the tail", columns, rows, f"{over} {note}" if len(rows) else "None.")
    return [movers, lines]


def hindsight_table(found: Findings) -> Table | None:
    if (hindsight := found.hindsight) is None:
        return None
    names = ("Generation", "Premiums" if hindsight.is_redispatched else "Shortfall", "Reserves", "Shedding")
    costs = {name: cost for name, cost in zip(names, hindsight.costs, strict=True) if abs(cost) >= 0.005}
    header = ["After redispatch" if hindsight.is_redispatched else "At the farms' prices", found.money]
    return amounts("Real-time cost, with the actual wind", header, costs | {"Total": hindsight.costs.sum()})


def outage_table(
    dispatch: Dispatch, whole: bool, heading: str = "", names: Sequence[str] = ()
) -> Table | None:
    """``names`` label each period of each member, in a first column under ``heading``."""
    if (pairs := outage_pairs(dispatch)) is None:
        return None
    steps = len(dispatch.period_hours or [1])
    place = np.zeros(len(pairs), int) + pairs.get("member", 0) * steps + pairs.get("period", 1) - 1
    pairs = pairs.assign(place=place).sort_values("place", kind="stable", ignore_index=True)
    price, lines = pairs["price"].to_numpy(), measures.line_names(dispatch.grid, dispatch.grid.branches)
    # A pair that binds all day must not crowd out the others.
    is_peak = pairs.groupby(["lost", "branch"])["price"].rank(method="first", ascending=False).to_numpy() == 1
    rank = price + is_peak * price.max(initial=0)
    rows, note = cut(True, rank, whole, "rows: each pair at its dearest, then the next dearest")
    columns = {heading: np.take(names, pairs["place"].to_numpy())} if names else {}
    for word, row in (("Lost", pairs["lost"]), ("Limiting", pairs["branch"])):
        columns |= {word: lines[row - 1], f"{word} row": row}
    columns |= {"Then MW": pairs["flow"].map(number), "Price $/MWh": price}
    return table_of("Binding outages", columns, rows, note if len(rows) else "No outage binds.", 3)


def evidence(dispatch: Dispatch) -> str:
    return (
        f"Optimal after {int(dispatch.iterations)} steps; residuals {float(dispatch.primal_residual):.0e} MW "
        f"and {float(dispatch.dual_residual):.0e} $/MWh, "
        f"gap {float(dispatch.gap):.0e} {money_unit(dispatch)}."
    )
