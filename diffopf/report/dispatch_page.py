"""The pages of one hour, of a day and of a sweep."""

import re
from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.export import money_unit
from diffopf.layer.results.labelled import has_two_stages, used
from diffopf.report import day_plots, day_tables, measures, page, plots, tables
from diffopf.report.findings import Findings, Periods
from diffopf.report.page import section
from diffopf.report.style import BLUE, GREY, RED, tidy
from diffopf.report.tables import Table, number

# How the readers of series end their notices of gaps, which say little about any one dispatch.
_OF_GAPS = re.compile("nothing was filled in|left as NaN|count as missing")


def dispatch_page(findings: Findings, warnings: Sequence[str], whole: bool) -> str:
    gaps = list(filter(_OF_GAPS.search, warnings))
    urgent = [page.warning(warning) for warning in warnings if warning not in gaps]
    parts = [page.paragraph(findings.description), *urgent, _key_figures(findings)]
    parts += _hour(findings, whole) if findings.periods is None else _day(findings, findings.periods, whole)
    if findings.dispatch.status.ndim == 0:
        parts.append(page.paragraph(tables.evidence(findings.dispatch)))
    parts += [page.heading("Gaps in the series"), *map(page.paragraph, gaps)] if gaps else []
    return page.page(findings.title, parts)


def _hour(findings: Findings, whole: bool) -> list[str]:
    dispatch, wind, wind_picture = findings.dispatch, findings.wind, ""
    if wind is not None:
        wind_picture = page.picture(
            lambda ax: plots.plot_wind(dispatch, wind.scenarios, wind.probability, ax),
            "Each farm's commitment against the wind in its scenarios. Wind below it is a shortfall.",
        )
    prices = page.picture(
        partial(plots.plot_prices, dispatch), "The cost of one more MW of load at each bus."
    )
    return [
        *section(tables.farm_table(findings, whole), wind_picture),
        *section(tables.reserve_table(dispatch)),
        *_costs(findings, whole),
        *section(tables.price_table(dispatch, whole), prices),
        *_lines(dispatch, tables.line_table(dispatch, whole)),
        *section(tables.outage_table(dispatch, whole)),
        *section(tables.generator_table(dispatch, whole)),
        *section(tables.dc_line_table(dispatch, whole)),
        *section(tables.shed_table(dispatch, whole)),
        *section(tables.balance_table(dispatch)),
    ]


def _day(findings: Findings, day: Periods, whole: bool) -> list[str]:
    dispatch, wind, fans, levels = findings.dispatch, findings.wind, "", ""
    caption = "Generation against load. What draws power, such as a charging store, is below zero."
    caption += "" if day.ok.all() else " Hatched periods have no dispatch, and count in no total."
    stack = page.picture(lambda ax: day_plots.draw_generation(ax, day), caption, height=4.2)
    if wind is not None:
        count, most = wind.scenarios.shape[-1], day_plots.MOST_FARMS
        which = "each farm" if count <= most else f"the {most} farms that commit most"
        among = "within its scenarios" if len(wind.scenarios) > 1 else "and the wind that the plan was given"
        caption = f"The commitment of {which} {among}. Wind below it is a shortfall."
        actual = None if findings.hindsight is None else findings.hindsight.actual
        height = 1.2 + 1.9 * -(-min(count, most) // 2)
        fans = page.drawing(lambda figure: day_plots.draw_farms(figure, day, wind, actual), caption, height)
    if dispatch.storage is not None:
        levels = page.picture(lambda ax: day_plots.draw_storage(ax, day), "The state of charge, stacked.")
    prices = page.picture(
        lambda ax: day_plots.draw_prices(ax, day), "The cost of one more MW of load, by bus and time.", 4.2
    )
    return [
        *section(day_tables.generation_table(day, whole), stack),
        *section(day_tables.farm_table(day, findings, whole), fans),
        *section(day_tables.store_table(day, whole), levels),
        *section(tables.reserve_table(dispatch)),
        *(
            _costs(findings, whole)
            if dispatch.status.ndim == 0
            else section(tables.hindsight_table(findings))
        ),
        *section(day_tables.price_table(day, whole), prices),
        *_lines(dispatch, day_tables.line_table(day, whole)),
        *section(day_tables.outage_table(day, whole)),
        *section(day_tables.total_table(day, whole)),
        *section(day_tables.period_table(day, whole)),
    ]


def _costs(findings: Findings, whole: bool) -> list[str]:
    dispatch, trial, (planned, *others) = (
        findings.dispatch,
        findings.trial,
        tables.money_tables(findings, whole),
    )
    parts = []
    if trial is not None:
        how = "with its shortfall" if trial.real_time is None else "after redispatch"
        draw = partial(
            plots.plot_costs, trial.costs, trial.beta, trial.probability, unit=money_unit(dispatch)
        )
        parts = section(
            others.pop(0), page.picture(draw, f"The cost of this dispatch {how}, on {trial.words}.")
        )
    return parts + [part for table in (*others, planned) for part in section(table)]


def _lines(dispatch: Dispatch, table: Table) -> list[str]:
    loading = page.picture(lambda ax: plots.draw_loading(ax, dispatch), "Flows against their limits.")
    return section(table._replace(title="Line loading and binding lines"), loading)


def sweep_page(
    description: str,
    dispatch: Dispatch,
    results: pd.DataFrame,
    table: Table,
    outages: Table | None,
    warnings: Sequence[str],
) -> str:
    """``results`` has a row per member, indexed by the swept value."""
    name = str(results.index.name)
    labels = [f"{name} {value:g}" for value in results.index]
    parts = [page.paragraph(description), *map(page.warning, warnings)]

    def draw_costs(ax: Axes) -> None:
        ordered = results.sort_index()
        for column, label, color in (
            ("generation_cost", "generation cost", GREY),
            ("total_mean", "total cost, mean", BLUE),
            ("total_cvar", "total cost, CVaR", RED),
        ):
            if column in ordered:
                ax.plot(ordered.index, ordered[column], "o-", ms=4, color=color, label=label)
        tidy(ax, name, f"Cost ({money_unit(dispatch)})")

    if dispatch.farms is not None and not has_two_stages(dispatch):
        caption = (
            "What each dispatch costs against the risk that it takes, on the scenarios that it was made for."
        )
        parts += [page.heading("Cost against risk")]
        parts += [page.picture(lambda ax: plots.plot_frontier(dispatch, labels, ax), caption, height=4.2)]
    costs = page.picture(draw_costs, f"Costs against {name}.")
    parts += [*section(table._replace(title=f"Results by {name}"), costs), *section(outages)]
    return page.page(table.title, parts)


def _key_figures(findings: Findings) -> str:
    dispatch, day, trial = findings.dispatch, findings.periods, findings.trial
    cost, money = dispatch.generation_cost.numpy(), money_unit(dispatch)
    wind, load = dispatch.wind.sum(-1).numpy(), used(dispatch, "load")[..., dispatch.grid.buses.in_service]
    if day is None:
        wind, load, power = wind, load.sum(), "MW"
    else:
        wind, load, power = day.energy(wind.ravel()), day.energy(day.load), "MWh"
        cost, money = cost.sum() if dispatch.period_hours else day.energy(cost.ravel()), "$"
    figures = {"Generation cost": f"{number(float(cost))} {money}"}
    if trial is not None:
        figures[f"{100 * trial.beta:g}% CVaR of {measures.at_risk(dispatch)}"] = (
            f"{number(float(dispatch.cvar))} {money}"
        )
    if findings.hindsight is not None:
        figures["Real-time cost"] = f"{number(findings.hindsight.costs.sum())} {money}"
    if dispatch.farms is not None:
        figures["Committed wind"] = f"{number(float(wind), 1)} {power}"
    figures["Load"] = f"{number(float(load), 1)} {power}"
    binding = measures.binding(dispatch).any(tuple(range(dispatch.flow.ndim - 1)))
    figures["Binding lines"] = f"{binding.sum():,}"
    if dispatch.outages is not None:
        figures["Binding after an outage"] = f"{measures.limiting(dispatch).sum():,}"
    return page.key_figures(figures)
