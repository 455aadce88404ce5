"""The pages of one hour, of a day and of a sweep."""

import re
from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.export import money_unit
from diffopf.layer.results.labelled import has_two_stages
from diffopf.report import day_plots, measures, page, plots
from diffopf.report.dispatch_tables import all_tables
from diffopf.report.findings import Findings
from diffopf.report.page import section
from diffopf.report.style import BLUE, GREY, RED, tidy
from diffopf.report.tables import Table, evidence, number

# How the readers of series end their notices of gaps, which say little about any one dispatch.
_OF_GAPS = re.compile("nothing was filled in|left as NaN|count as missing")


def dispatch_page(found: Findings, warnings: Sequence[str]) -> str:
    gaps = list(filter(_OF_GAPS.search, warnings))
    urgent = [page.warning(warning) for warning in warnings if warning not in gaps]
    parts, pictures = [page.paragraph(found.description), *urgent, _key_figures(found)], _pictures(found)
    # The long table of periods would push all else down the page.
    for table in sorted(all_tables(found), key=lambda table: table.title == "Periods"):
        parts += section(table, pictures.get(table.title, ""))
    if found.dispatch.status.ndim == 0:
        parts.append(page.paragraph(evidence(found.dispatch)))
    parts += [page.heading("Gaps in the series"), *map(page.paragraph, gaps)] if gaps else []
    return page.page(found.title, parts)


def _pictures(found: Findings) -> dict[str, str]:
    """By the title of the table that each goes with."""
    dispatch, trial = found.dispatch, found.trial
    pictures = _of_hour(found) if found.is_hour else _of_day(found)
    caption = "Flows against their limits."
    pictures["Binding lines"] = page.picture(partial(plots.draw_loading, dispatch=dispatch), caption)
    if trial is not None:
        how = "after redispatch" if trial.real_time else "with its shortfall"
        draw = partial(plots.plot_costs, trial.costs, trial.beta, trial.probability, unit=found.money)
        caption = f"The cost of this dispatch {how}, on {trial.words}."
        pictures[f"Total cost on {trial.words}"] = page.picture(draw, caption)
    return pictures


def _of_hour(hour: Findings) -> dict[str, str]:
    caption = "The cost of one more MW of load at each bus."
    pictures = {"Prices": page.picture(partial(plots.plot_prices, hour.dispatch), caption)}
    if (wind := hour.wind) is not None:
        draw = partial(plots.plot_wind, hour.dispatch, wind.scenarios, wind.probability)
        caption = "Each farm's commitment against the wind in its scenarios. Wind below it is a shortfall."
        pictures["Wind farms"] = page.picture(draw, caption)
    return pictures


def _of_day(day: Findings) -> dict[str, str]:
    caption = "Generation against load. What draws power, such as a charging store, is below zero."
    caption += "" if day.ok.all() else " Hatched periods have no dispatch, and count in no total."
    pictures = {"Generation": page.picture(partial(day_plots.draw_generation, day=day), caption, 4.2)}
    caption = "The cost of one more MW of load, by bus and time."
    pictures["Prices"] = page.picture(partial(day_plots.draw_prices, day=day), caption, 4.2)
    if (wind := day.wind) is not None:
        count, most = wind.scenarios.shape[-1], day_plots.MOST_FARMS
        which = "each farm" if count <= most else f"the {most} farms that commit most"
        among = "within its scenarios" if len(wind.scenarios) > 1 else "and the wind that the plan was given"
        caption = f"The commitment of {which} {among}. Wind below it is a shortfall."
        height = 1.2 + 1.9 * -(-min(count, most) // 2)
        pictures["Wind farms"] = page.drawing(partial(day_plots.draw_farms, day=day), caption, height)
    if day.dispatch.storage is not None:
        caption = "The state of charge, stacked."
        pictures["Storage"] = page.picture(partial(day_plots.draw_storage, day=day), caption)
    return pictures


def sweep_page(
    title: str,
    description: str,
    dispatch: Dispatch,
    results: pd.DataFrame,
    tables: Sequence[Table | None],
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
        caption = "Each dispatch's cost against its risk, on the scenarios that it was made for."
        parts += [page.heading("Cost against risk")]
        parts += [page.picture(lambda ax: plots.plot_frontier(dispatch, labels, ax), caption, height=4.2)]
    costs = page.picture(draw_costs, f"Costs against {name}.")
    return page.page(title, [*parts, *section(tables[0], costs), *section(tables[1])])


def _key_figures(found: Findings) -> str:
    dispatch, trial, cost = found.dispatch, found.trial, found.dispatch.generation_cost.numpy()
    costs = {"Generation cost": found.energy(cost) if cost.ndim else cost}
    if trial is not None:
        costs[f"{100 * trial.beta:g}% CVaR of {measures.at_risk(dispatch)}"] = dispatch.cvar.numpy()
    if found.hindsight is not None:
        costs["Real-time cost"] = found.hindsight.costs.sum()
    figures = {name: f"{number(cost)} {found.money}" for name, cost in costs.items()}
    if dispatch.farms is not None:
        figures["Committed wind"] = f"{number(found.energy(found.result('wind')).sum(), 1)} {found.unit}"
    figures["Load"] = f"{number(found.energy(found.load), 1)} {found.unit}"
    figures["Binding lines"] = f"{found.along_time(measures.binding(dispatch)).any(0).sum():,}"
    if dispatch.outages is not None:
        figures["Binding after an outage"] = f"{measures.limiting(dispatch).sum():,}"
    return page.key_figures(figures)
