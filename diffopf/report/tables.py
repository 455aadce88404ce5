"""A dispatch in formatted tables, for the terminal and the page alike."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from diffopf.grid.model import Floats, Ints
from diffopf.layer.result import Dispatch
from diffopf.report import measures

# A table of up to _WHOLE_ROWS is shown whole, and a longer one is cut to _CUT_ROWS.
_WHOLE_ROWS, _CUT_ROWS = 30, 16


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


@dataclass(frozen=True, eq=False)
class Wind:
    """The wind that a dispatch was made for, and how the dispatch fares in it."""

    forecast: Floats  # [K] MW
    scenarios: Tensor  # [S, K] MW
    probability: Tensor | None  # [S], of these scenarios and of the trial's
    beta: float
    mean_shortfall_cost: float  # $/h over these scenarios
    trial: str  # in words, the scenarios behind trial_costs
    trial_costs: Tensor  # [N] $/h of total cost
    is_forecast: bool = True  # or else `forecast` is the mean of a history or a table


@dataclass(frozen=True, eq=False)
class Outcome:
    """One solved dispatch with what it takes to present it."""

    title: str
    description: str
    dispatch: Dispatch
    load: Floats  # [buses] MW
    risk_role: str | None  # "mu" or "budget" if risk shaped the dispatch
    wind: Wind | None  # None without scenarios


def number(value: float, digits: int = 2) -> str:
    """Fixed point with thousands marks, never "-0.00", and "-" for no value or no bound."""
    return f"{float(value):z,.{digits}f}" if np.isfinite(float(value)) else "-"


def cost_table(outcome: Outcome) -> Table:
    dispatch, wind = outcome.dispatch, outcome.wind
    costs: dict[str, Tensor | float] = {"Generation": dispatch.generation_cost}
    if dispatch.shed.sum() > measures.POWER_NOISE:
        costs["Load shedding"] = dispatch.shed_cost
    if wind is not None:
        level = f"{100 * wind.beta:g}%"
        costs["Shortfall, mean"] = wind.mean_shortfall_cost
        costs |= {f"Shortfall, {level} VaR": dispatch.var, f"Shortfall, {level} CVaR": dispatch.cvar}
    if outcome.risk_role or dispatch.farms is None:
        costs["Objective"] = dispatch.objective
    note = ""
    if outcome.risk_role == "budget":
        multiplier = float(dispatch.multiplier)
        note = f"The budget's multiplier is {multiplier:.4f}: the mu that gives the same dispatch."
        note = note if multiplier > 1e-6 else "The budget does not bind."
    return Table(
        "Costs", ["Cost", "$/h"], [[name, number(float(cost))] for name, cost in costs.items()], note
    )


def trial_table(wind: Wind) -> Table:
    spread, level = measures.spread_of(wind.trial_costs, wind.beta, wind.probability), f"{100 * wind.beta:g}%"
    names = ["Mean", "Standard deviation", f"{level} VaR", f"{level} CVaR"]
    rows = [[name, number(float(value))] for name, value in zip(names, spread, strict=True)]
    return Table(f"Total cost on {wind.trial}", ["Generation and shortfall", "$/h"], rows)


def balance_table(outcome: Outcome) -> Table:
    dispatch, grid = outcome.dispatch, outcome.dispatch.grid
    lines, buses = grid.dc_lines, grid.buses
    losses = (lines.loss_fixed + lines.loss_fraction * dispatch.dc_flow.numpy())[lines.in_service].sum()
    parts = {
        "Generation": float(dispatch.generation.sum()),
        "Committed wind": float(dispatch.wind.sum()),
        "Load shed": float(dispatch.shed.sum()),
        "Load": outcome.load[buses.in_service].sum(),
        "Shunts and HVDC losses": buses.shunt[buses.in_service].sum() + losses,
    }
    always = ("Generation", "Load", "Committed wind" if dispatch.farms else "")
    rows = [[name, number(mw)] for name, mw in parts.items() if name in always or abs(mw) >= 0.005]
    return Table("Balance", ["Power", "MW"], rows)


def farm_table(outcome: Outcome, whole: bool) -> Table | None:
    farms, committed, wind = outcome.dispatch.farms, outcome.dispatch.wind.numpy(), outcome.wind
    if farms is None:
        return None
    columns = {"Committed MW": committed}
    if wind is not None:
        short = wind.scenarios.numpy() < committed - measures.POWER_NOISE
        chance = np.average(short, 0, None if wind.probability is None else wind.probability.numpy())
        columns |= {
            "Forecast MW" if wind.is_forecast else "Mean MW": wind.forecast,
            "Falls short %": 100 * chance,
        }
    columns["Capacity MW"] = farms.capacity
    rows, note = _cut(np.arange(len(farms)), committed, whole, "farms, those that commit most")
    cells = [[farms.name[r], str(farms.bus[r]), *(number(c[r]) for c in columns.values())] for r in rows]
    return Table("Wind farms", ["Farm", "Bus", *columns], cells, note)


def generator_table(dispatch: Dispatch, whole: bool) -> Table:
    units, output = dispatch.grid.generators, dispatch.generation.numpy()
    rows, note = _cut(
        np.flatnonzero(units.in_service), np.abs(output), whole, "in service, those with most output"
    )
    bus = dispatch.grid.buses.number[units.bus]
    cells = [
        [str(r + 1), str(bus[r]), *(number(c[r]) for c in (output, units.p_min, units.p_max))] for r in rows
    ]
    return Table("Generators", ["Row", "Bus", "Output MW", "Min MW", "Max MW"], cells, note)


def dc_line_table(dispatch: Dispatch, whole: bool) -> Table | None:
    lines, flow, bus = dispatch.grid.dc_lines, dispatch.dc_flow.numpy(), dispatch.grid.buses.number
    rows, note = _cut(np.flatnonzero(lines.in_service), np.abs(flow), whole, "lines, those with most flow")
    cells = [
        [
            f"{bus[lines.from_bus[r]]}-{bus[lines.to_bus[r]]}",
            *(number(c[r]) for c in (flow, lines.p_min, lines.p_max)),
        ]
        for r in rows
    ]
    return Table("HVDC lines", ["Line", "Flow MW", "Min MW", "Max MW"], cells, note) if cells else None


def shed_table(outcome: Outcome, whole: bool) -> Table | None:
    shed, bus = outcome.dispatch.shed.numpy(), outcome.dispatch.grid.buses.number
    rows, note = _cut(np.flatnonzero(shed > measures.POWER_NOISE), shed, whole, "buses, those that shed most")
    cells = [[str(bus[r]), number(shed[r]), number(outcome.load[r])] for r in rows]
    return Table("Load shed", ["Bus", "Shed MW", "Load MW"], cells, note) if cells else None


def price_table(dispatch: Dispatch, whole: bool) -> Table:
    buses, lmp = dispatch.grid.buses, dispatch.lmp.numpy()
    live = np.flatnonzero(buses.in_service)
    if np.ptp(lmp[live]) < measures.PRICE_NOISE and not whole:
        return Table("Prices", [], [], f"{number(lmp[live[0]], 3)} $/MWh at every bus.")
    rows, note = live, ""
    if len(live) > _WHOLE_ROWS and not whole:
        ranked, half = live[np.argsort(-lmp[live].round(6), kind="stable")], _CUT_ROWS // 2
        rows = np.concatenate([ranked[:half], ranked[-half:]])
        median = number(np.median(lmp[live]), 3)
        note = f"The {half} highest and lowest of {len(live):,} buses; the median is {median} $/MWh."
    columns = (lmp, dispatch.lmp_energy.numpy(), dispatch.lmp_congestion.numpy())
    cells = [[str(buses.number[r]), *(number(c[r], 3) for c in columns)] for r in rows]
    return Table("Prices", ["Bus", "LMP $/MWh", "Energy", "Congestion"], cells, note)


def line_table(dispatch: Dispatch, whole: bool) -> Table:
    grid, flow, price = dispatch.grid, dispatch.flow.numpy(), dispatch.line_price.numpy()
    rows, note = _cut(
        np.flatnonzero(measures.binding(dispatch)), price, whole, "lines, those with the highest price"
    )
    if len(rows) == 0:
        loading = measures.loading(dispatch)
        note = "No line binds: none has a flow limit."
        if not np.isnan(loading).all():
            row = int(np.nanargmax(loading))
            name = measures.branch_name(grid, row)
            note = f"No line binds. The most loaded is {name}, at {loading[row]:.1f}% of its limit."
    by_flow = measures.at_limit(dispatch)
    limits = [number(grid.branches.limit[r]) if by_flow[r] else "angle" for r in rows]
    cells = [
        [measures.branch_name(grid, r), str(r + 1), number(flow[r]), limit, number(price[r], 3)]
        for r, limit in zip(rows, limits, strict=True)
    ]
    return Table("Binding lines", ["Line", "Row", "Flow MW", "Limit MW", "Price $/MWh"], cells, note)


def all_tables(outcome: Outcome, whole: bool) -> list[Table]:
    dispatch = outcome.dispatch
    tables = [
        farm_table(outcome, whole),
        generator_table(dispatch, whole),
        dc_line_table(dispatch, whole),
        shed_table(outcome, whole),
        balance_table(outcome),
        price_table(dispatch, whole),
        line_table(dispatch, whole),
        cost_table(outcome),
        None if outcome.wind is None else trial_table(outcome.wind),
    ]
    return [table for table in tables if table is not None]


def evidence(dispatch: Dispatch) -> str:
    return (
        f"Optimal after {int(dispatch.iterations)} steps; residuals {float(dispatch.primal_residual):.0e} MW "
        f"and {float(dispatch.dual_residual):.0e} $/MWh, gap {float(dispatch.gap):.0e} $/h."
    )


def _cut(rows: Ints, size: Floats, whole: bool, what: str) -> tuple[Ints, str]:
    """All of ``rows``, or the largest with a note that says so."""
    if whole or len(rows) <= _WHOLE_ROWS:
        return rows, ""
    return rows[
        np.argsort(-size[rows].round(6), kind="stable")[:_CUT_ROWS]
    ], f"{_CUT_ROWS} of {len(rows):,} {what}."
