"""One hour's dispatch, and the costs and outages of any, in formatted tables for terminal and page."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from diffopf.grid.model import Floats, Ints
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.export import money_unit
from diffopf.layer.results.labelled import has_two_stages, held, outage_pairs, result, used
from diffopf.report import measures
from diffopf.report.findings import Findings, Trial

# A table of up to _WHOLE_ROWS is shown whole, and a longer one is cut to _CUT_ROWS.
_WHOLE_ROWS, _CUT_ROWS = 30, 16
_HAPPENS = 0.005  # MW or MWh; less is shown as 0.00


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def number(value: float, digits: int = 2) -> str:
    """Fixed point with thousands marks, never "-0.00", and "-" for no value or no bound."""
    return f"{float(value):z,.{digits}f}" if np.isfinite(float(value)) else "-"


def table_of(
    title: str, columns: Mapping[str, Any], rows: Iterable[int], note: str = "", digits: int = 2
) -> Table:
    """These ``rows`` of the ``columns``. Floats get ``digits`` decimals, and all else is shown as it is."""

    def cell(value: object) -> str:
        return number(float(value), digits) if isinstance(value, float | np.floating) else str(value)

    return Table(title, list(columns), [[cell(c[row]) for c in columns.values()] for row in rows], note)


def cut(rows: Ints, size: Floats, whole: bool, what: str) -> tuple[Ints, str]:
    """All of ``rows``, or the largest with a note that says so."""
    if whole or len(rows) <= _WHOLE_ROWS:
        return rows, ""
    largest = np.argsort(-size[rows].round(6), kind="stable")[:_CUT_ROWS]
    return rows[largest], f"{_CUT_ROWS} of {len(rows):,} {what}."


def cost_table(findings: Findings) -> Table:
    dispatch, trial = findings.dispatch, findings.trial
    costs: dict[str, Tensor | Floats] = {"Generation": dispatch.generation_cost}
    if dispatch.shed.sum() > measures.POWER_NOISE:
        costs["Load shedding"] = dispatch.shed_cost
    if dispatch.reserve_cost is not None:
        costs["Reserves"] = dispatch.reserve_cost
    if trial is not None:
        level, what = f"{100 * trial.beta:g}%", measures.at_risk(dispatch).removesuffix(" cost").capitalize()
        costs[f"{what}, mean"] = trial.fitted_mean
        costs |= {f"{what}, {level} VaR": dispatch.var, f"{what}, {level} CVaR": dispatch.cvar}
        if trial.is_fresh and findings.periods is not None:
            costs[f"Shortfall, {level} CVaR on fresh scenarios"] = trial.fresh_cvar
    if findings.risk_role or dispatch.farms is None or has_two_stages(dispatch):
        costs["Objective"] = dispatch.objective
    note = "These are of the plan's own scenarios, and include generation." * has_two_stages(dispatch)
    if findings.risk_role == "budget":
        multiplier = float(dispatch.multiplier)
        note = f"The budget's multiplier is {multiplier:.4f}: the mu that gives the same dispatch."
        note = note if multiplier > 1e-6 else "The budget does not bind."
    rows = [[name, number(float(cost))] for name, cost in costs.items()]
    return Table("Costs", ["Cost", money_unit(dispatch)], rows, note)


def trial_table(dispatch: Dispatch, trial: Trial) -> Table:
    spread, level = measures.spread_of(trial.costs, trial.beta, trial.probability), f"{100 * trial.beta:g}%"
    names = ["Mean", "Standard deviation", f"{level} VaR", f"{level} CVaR"]
    rows = [[name, number(float(value))] for name, value in zip(names, spread, strict=True)]
    what = "Plan and shortfall" if dispatch.reserves is not None else "Generation and shortfall"
    what = what if trial.real_time is None else "After redispatch"
    return Table(f"Total cost on {trial.words}", [what, money_unit(dispatch)], rows)


def real_time_table(dispatch: Dispatch, trial: Trial) -> Table | None:
    if trial.real_time is None:
        return None
    unit, rows = "MW" if dispatch.period_hours is None else "MWh", []
    names = ("Moved up", "Moved down", "Load shed", "Unavoidable surplus")
    for name, amount in zip(names, trial.real_time, strict=True):
        mean, chance = (measures.mean_of(part, trial.probability) for part in (amount, amount > _HAPPENS))
        rows.append([name, number(float(mean)), number(float(amount.max())), number(100 * float(chance), 1)])
    return Table("Redispatch", ["In real time", f"Mean {unit}", f"Most {unit}", "Scenarios %"], rows)


def tail_tables(dispatch: Dispatch, trial: Trial, whole: bool) -> list[Table]:
    """Who moves, and which lines bind, in the scenarios that make the CVaR of a redispatch."""
    if (tail := trial.tail) is None:
        return []
    grid, unit = dispatch.grid, "MW" if dispatch.period_hours is None else "MWh"
    over = f"Means over the dearest {100 * (1 - trial.beta):g}% of {trial.words}."
    columns = measures.generator_labels(grid) | {f"Up {unit}": tail.up, f"Down {unit}": tail.down}
    moved = tail.up + tail.down
    rows, note = cut(np.flatnonzero(moved > _HAPPENS), moved, whole, "that move, those that move most")
    movers = table_of(
        "Who moves in the tail", columns, rows, f"{over} {note}".strip() if len(rows) else "No one."
    )
    columns = {"Binds in %": 100 * tail.binds, "Mean price $/MWh": tail.line_price}
    rows, note = cut(
        np.flatnonzero(tail.binds), tail.line_price, whole, "lines, those with the highest price"
    )
    note = f"{over} {note}".strip() if len(rows) else "None."
    return [
        movers,
        table_of("Lines that bind in the tail", measures.branch_labels(grid) | columns, rows, note),
    ]


def hindsight_table(findings: Findings) -> Table | None:
    if (hindsight := findings.hindsight) is None:
        return None
    names = ("Generation", "Premiums" if hindsight.is_redispatched else "Shortfall", "Reserves", "Shedding")
    rows = [
        [name, number(cost)] for name, cost in zip(names, hindsight.costs, strict=True) if abs(cost) >= 0.005
    ]
    how = "After redispatch" if hindsight.is_redispatched else "At the farms' prices"
    header = [how, "$/h" if findings.periods is None else "$"]
    return Table(
        "Real-time cost, with the actual wind", header, [*rows, ["Total", number(hindsight.costs.sum())]]
    )


def reserve_table(dispatch: Dispatch) -> Table | None:
    """A row for each zone and direction, then any headroom. Over time, means of the solved periods."""
    kept, rows = held(dispatch), []
    zones = None if dispatch.reserves is None else dispatch.reserves.zones

    def mean(values: Floats) -> Floats:
        return values[dispatch.ok.numpy()].reshape(-1, values.shape[-1]).mean(0)

    for way in ("up", "down") if dispatch.reserves is not None else ():
        holding, price = mean(result(dispatch, f"{way}_reserve")), result(dispatch, f"{way}_price")
        holding = holding.sum(keepdims=True) if zones is None else zones @ holding
        required, short = (
            mean(used(dispatch, f"{way}_requirement")),
            mean(result(dispatch, f"{way}_shortage")),
        )
        for zone, figures in enumerate(zip(required, holding, short, strict=True)):
            rows.append([f"Zone {zone + 1}, {way}", *map(number, figures), number(mean(price)[zone], 3)])
    for way in ("up", "down") if "up_headroom" in kept else ():
        rows.append(
            [f"Headroom, {way}", "-", number(mean(result(dispatch, f"{way}_headroom")).sum()), "-", "-"]
        )
    note = "A price is in $/MW an hour." + " All are means over the periods." * (dispatch.generation.ndim > 1)
    header = ["Reserve", "Required MW", "Held MW", "Short MW", "Price"]
    return Table("Reserves", header, rows, note) if rows else None


def in_heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


def outage_table(
    dispatch: Dispatch, whole: bool, heading: str = "", names: Sequence[str] = ()
) -> Table | None:
    """``names`` label each period of each member, in a first column under ``heading``."""
    if (pairs := outage_pairs(dispatch)) is None:
        return None
    steps = len(dispatch.period_hours or [1])
    place = np.zeros(len(pairs), int) + pairs.get("member", 0) * steps + pairs.get("period", 1) - 1
    pairs = pairs.assign(place=place).sort_values("place", kind="stable")
    price = pairs["price"].to_numpy()
    # A pair that binds all day must not crowd out the others.
    is_peak = pairs.groupby(["lost", "branch"])["price"].rank(method="first", ascending=False).to_numpy() == 1
    rank = price + is_peak * price.max(initial=0)
    what = "rows: each pair at its dearest, then the next dearest"
    rows, note = cut(np.arange(len(pairs)), rank, whole, what)
    cells = [
        [
            *([names[pair.place]] if names else []),
            *(f"{pair.lost_from_bus}-{pair.lost_to_bus}", str(pair.lost)),
            *(f"{pair.from_bus}-{pair.to_bus}", str(pair.branch)),
            *(number(pair.flow), number(pair.price, 3)),
        ]
        for pair in pairs.iloc[rows].itertuples()
    ]
    header = [*([heading] if names else []), "Lost", "Row", "Limiting", "Row", "Then MW", "Price $/MWh"]
    return Table("Binding outages", header, cells, note if cells else "No outage binds.")


def balance_table(dispatch: Dispatch) -> Table:
    lines, buses = dispatch.grid.dc_lines, dispatch.grid.buses
    losses = (lines.loss_fixed + lines.loss_fraction * dispatch.dc_flow.numpy())[lines.in_service].sum()
    parts = {
        "Generation": float(dispatch.generation.sum()),
        "Committed wind": float(dispatch.wind.sum()),
        "Load shed": float(dispatch.shed.sum()),
        "Load": used(dispatch, "load")[buses.in_service].sum(),
        "Shunts and HVDC losses": buses.shunt[buses.in_service].sum() + losses,
    }
    always = ("Generation", "Load", "Committed wind" if dispatch.farms else "")
    rows = [[name, number(mw)] for name, mw in parts.items() if name in always or abs(mw) >= 0.005]
    return Table("Balance", ["Power", "MW"], rows)


def farm_table(findings: Findings, whole: bool) -> Table | None:
    farms, committed, wind = findings.dispatch.farms, findings.dispatch.wind.numpy(), findings.wind
    if farms is None:
        return None
    columns = {"Committed MW": committed}
    if wind is not None:
        if wind.forecast is not None:
            columns["Forecast MW" if wind.is_forecast else "Mean MW"] = wind.forecast
        if findings.hindsight is not None:
            columns["Actual MW"] = findings.hindsight.actual
        short = wind.scenarios.numpy() < committed - measures.POWER_NOISE
        columns["Falls short %"] = 100 * measures.mean_of(short.T, wind.probability)
    columns["Capacity MW"] = used(findings.dispatch, "capacity")
    rows, note = cut(np.arange(len(farms)), committed, whole, "farms, those that commit most")
    return table_of("Wind farms", {"Farm": farms.name, "Bus": farms.bus, **columns}, rows, note)


def generator_table(dispatch: Dispatch, whole: bool) -> Table:
    units, output = dispatch.grid.generators, dispatch.generation.numpy()
    columns = measures.generator_labels(dispatch.grid)
    columns |= {"Output MW": output, "Min MW": used(dispatch, "p_min"), "Max MW": used(dispatch, "p_max")}
    if "on" in dispatch.inputs:
        columns["On"] = np.where(used(dispatch, "on"), "yes", "no")
    columns |= {f"{in_heading(name)} MW": result(dispatch, name) for name in held(dispatch)}
    shown = cut(np.flatnonzero(units.in_service), np.abs(output), whole, "in service, those with most output")
    return table_of("Generators", columns, *shown)


def dc_line_table(dispatch: Dispatch, whole: bool) -> Table | None:
    lines, flow, bus = dispatch.grid.dc_lines, dispatch.dc_flow.numpy(), dispatch.grid.buses.number
    names = [f"{start}-{end}" for start, end in zip(bus[lines.from_bus], bus[lines.to_bus], strict=True)]
    columns = {"Line": names, "Flow MW": flow, "Min MW": lines.p_min, "Max MW": lines.p_max}
    rows, note = cut(np.flatnonzero(lines.in_service), np.abs(flow), whole, "lines, those with most flow")
    return table_of("HVDC lines", columns, rows, note) if len(rows) else None


def shed_table(dispatch: Dispatch, whole: bool) -> Table | None:
    shed = dispatch.shed.numpy()
    columns = {"Bus": dispatch.grid.buses.number, "Shed MW": shed, "Load MW": used(dispatch, "load")}
    rows, note = cut(np.flatnonzero(shed > measures.POWER_NOISE), shed, whole, "buses, those that shed most")
    return table_of("Load shed", columns, rows, note) if len(rows) else None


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
    parts = {"Energy": dispatch.lmp_energy.numpy(), "Congestion": dispatch.lmp_congestion.numpy()}
    return table_of("Prices", {"Bus": buses.number, "LMP $/MWh": lmp, **parts}, rows, note, 3)


def line_table(dispatch: Dispatch, whole: bool) -> Table:
    grid, flow, price = dispatch.grid, dispatch.flow.numpy(), dispatch.line_price.numpy()
    rows, note = cut(
        np.flatnonzero(measures.binding(dispatch)), price, whole, "lines, those with the highest price"
    )
    if len(rows) == 0:
        loading = measures.loading(dispatch)
        note = "No line binds: none has a flow limit."
        if not np.isnan(loading).all():
            row = int(np.nanargmax(loading))
            name = measures.branch_name(grid, row)
            note = f"No line binds. The most loaded is {name}, at {loading[row]:.1f}% of its limit."
    elif has_two_stages(dispatch):
        note = f"A line that binds in a scenario has a price too, whatever its planned flow. {note}".strip()
    is_by_angle = measures.at_angle_limit(dispatch) & ~measures.at_limit(dispatch)
    limits = np.where(is_by_angle, "angle", list(map(number, used(dispatch, "line_limit"))))
    columns: dict[str, Any] = {"Flow MW": list(map(number, flow)), "Limit MW": limits, "Price $/MWh": price}
    if measures.at_angle_limit(dispatch).any():
        columns["Angle price $/h/rad"] = result(dispatch, "angle_price")
    return table_of("Binding lines", measures.branch_labels(grid) | columns, rows, note, 3)


def all_tables(findings: Findings, whole: bool) -> list[Table]:
    dispatch = findings.dispatch
    tables = [
        farm_table(findings, whole),
        *(table(dispatch, whole) for table in (generator_table, dc_line_table, shed_table)),
        balance_table(dispatch),
        reserve_table(dispatch),
        *(table(dispatch, whole) for table in (price_table, line_table, outage_table)),
        *money_tables(findings, whole),
    ]
    return [table for table in tables if table is not None]


def money_tables(findings: Findings, whole: bool) -> list[Table | None]:
    dispatch, trial, tried = findings.dispatch, findings.trial, []
    if trial is not None:
        tried = [
            trial_table(dispatch, trial),
            real_time_table(dispatch, trial),
            *tail_tables(dispatch, trial, whole),
        ]
    return [cost_table(findings), *tried, hindsight_table(findings)]


def evidence(dispatch: Dispatch) -> str:
    return (
        f"Optimal after {int(dispatch.iterations)} steps; residuals {float(dispatch.primal_residual):.0e} MW "
        f"and {float(dispatch.dual_residual):.0e} $/MWh, "
        f"gap {float(dispatch.gap):.0e} {money_unit(dispatch)}."
    )
