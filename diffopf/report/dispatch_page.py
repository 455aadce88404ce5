"""The pages of one dispatch and of a sweep."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes

from diffopf.layer.result import Dispatch
from diffopf.report import measures, page, plots, tables
from diffopf.report.style import BLUE, GREY, RED, tidy
from diffopf.report.tables import Outcome, Table, number


def dispatch_page(outcome: Outcome, warnings: Sequence[str], whole: bool) -> str:
    dispatch, wind = outcome.dispatch, outcome.wind
    parts = [page.paragraph(outcome.description), *map(page.warning, warnings), _key_figures(outcome)]
    wind_picture = ""
    if wind is not None:
        wind_picture = page.picture(
            lambda ax: plots.plot_wind(dispatch, wind.scenarios, wind.probability, ax),
            "Each farm's commitment against the wind in its scenarios. Wind below it is a shortfall.",
        )
    parts += _section(tables.farm_table(outcome, whole), wind_picture)
    if wind is not None:
        costs = page.picture(
            lambda ax: plots.plot_costs(wind.trial_costs, wind.beta, wind.probability, ax),
            f"The cost of this dispatch with its shortfall, on {wind.trial}.",
        )
        parts += _section(tables.trial_table(wind), costs)
    prices = page.picture(
        lambda ax: plots.plot_prices(dispatch, ax), "The cost of one more MW of load at each bus."
    )
    loading = page.picture(lambda ax: plots.plot_loading(dispatch, ax), "Flows against their limits.")
    parts += [
        *_section(tables.cost_table(outcome)),
        *_section(tables.price_table(dispatch, whole), prices),
        *_section(
            tables.line_table(dispatch, whole)._replace(title="Line loading and binding lines"), loading
        ),
        *_section(tables.generator_table(dispatch, whole)),
        *_section(tables.dc_line_table(dispatch, whole)),
        *_section(tables.shed_table(outcome, whole)),
        *_section(tables.balance_table(outcome)),
        page.paragraph(tables.evidence(dispatch)),
    ]
    return page.page(outcome.title, parts)


def sweep_page(
    description: str, dispatch: Dispatch, results: pd.DataFrame, table: Table, warnings: Sequence[str]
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
        tidy(ax, name, "Cost ($/h)")

    if dispatch.farms is not None:
        caption = (
            "What each dispatch costs against the risk that it takes, on the scenarios that it was made for."
        )
        parts += [page.heading("Cost against risk")]
        parts += [page.picture(lambda ax: plots.plot_frontier(dispatch, labels, ax), caption, height=4.2)]
    costs = page.picture(draw_costs, f"Costs against {name}.")
    return page.page(table.title, [*parts, *_section(table._replace(title=f"Results by {name}"), costs)])


def _section(table: Table | None, picture: str = "") -> list[str]:
    if table is None:
        return []
    cells = page.table(table.header, table.rows) if table.rows else ""
    return [page.heading(table.title), picture, cells, page.paragraph(table.note) if table.note else ""]


def _key_figures(outcome: Outcome) -> str:
    dispatch, wind = outcome.dispatch, outcome.wind
    figures = {"Generation cost": f"{number(float(dispatch.generation_cost))} $/h"}
    if wind is not None:
        figures[f"{100 * wind.beta:g}% CVaR of shortfall"] = f"{number(float(dispatch.cvar))} $/h"
    if dispatch.farms is not None:
        figures["Committed wind"] = f"{number(float(dispatch.wind.sum()), 1)} MW"
    figures["Load"] = f"{number(outcome.load[dispatch.grid.buses.in_service].sum(), 1)} MW"
    figures["Binding lines"] = f"{measures.binding(dispatch).sum():,}"
    return page.key_figures(figures)
