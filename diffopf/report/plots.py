"""The plots of one dispatch, and of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from diffopf.checks import numbers
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import as_array
from diffopf.errors import InputError
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.export import money_unit
from diffopf.report import day_plots, measures
from diffopf.report.findings import Periods, Wind
from diffopf.report.style import BLUE, GREY, INK, ORANGE, RED, SKY, literal, name_places, new_axes, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 30


def plot_wind(
    dispatch: Dispatch, scenarios: Any, probability: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Each farm's commitment against the distribution of its ``scenarios`` [S, K].

    Over several periods, the farms' total against its paths [S, T, K].
    """
    _require_one(dispatch)
    if (farms := dispatch.farms) is None:
        raise InputError("This dispatch has no wind farms, so there is no wind to plot.")
    wind = as_array("scenarios", in_farm_order("scenarios", scenarios, farms))
    if wind.shape[1:] != dispatch.wind.shape or wind.size == 0 or not np.isfinite(wind).all():
        shape = ", ".join(map(str, dispatch.wind.shape))
        raise InputError(f"scenarios must be finite, of shape [S, {shape}], but has {list(wind.shape)}.")
    weights, ax = _weights(probability, len(wind)), new_axes(ax, "Committed wind against its scenarios")
    if dispatch.period_hours is not None:
        paths = Wind(None, torch.tensor(wind), torch.tensor(weights))
        return day_plots.draw_fan(ax, Periods.of(dispatch), paths, list(range(len(farms))))
    low, lower, median, upper, high = measures.quantiles(wind, weights)
    committed, place = as_array("wind", dispatch.wind), np.arange(len(farms))
    ax.bar(place, high - low, 0.5, low, color=SKY, alpha=0.35, label="wind, 5% to 95%")
    ax.bar(place, upper - lower, 0.5, lower, color=SKY, label="25% to 75%")
    ax.hlines(median, place - 0.25, place + 0.25, color=BLUE, label="median")
    ax.plot(
        place, committed, "D", color=RED, ms=6 if len(farms) <= 20 else 3, label="committed", clip_on=False
    )
    # One vast commitment would flatten every distribution, so it is drawn at the edge with its value.
    top = 1.08 * min(max(high.max(), committed.max()), 2 * high.max() or np.inf) or 1.0
    if (beyond := committed > top).any():
        top = 1.25 * max(high.max(), committed[~beyond].max(initial=0))
        ax.lines[-1].set_ydata(np.where(beyond, np.nan, committed))
        ax.plot(place[beyond], np.full(beyond.sum(), 0.96 * top), "^", color=RED, ms=9)
    for at, value in zip(place, committed, strict=True):
        if len(farms) <= 12 or beyond[at]:
            spot = (at + 0.27, 0.96 * top if beyond[at] else value)
            ax.annotate(f"{value:,.1f}", spot, va="center" if value > 0.03 * top else "bottom", color=RED)
    ax.set(ylim=(0, top), xlim=(-0.6, len(farms) - 0.3))
    names = [literal(name, 14) for name in farms.name]
    if len(farms) <= 8:
        names = [f"{name}\nbus {bus}" for name, bus in zip(names, farms.bus, strict=True)]
    name_places(ax, names, upright=len(farms) > 8)
    return tidy(ax, ylabel="Power (MW)")


def plot_prices(dispatch: Dispatch, ax: "Axes | None" = None) -> "Axes":
    """The LMP of each bus in service, and the energy price from which congestion moves it.

    Over several periods, a map of the LMPs over buses and time.
    """
    _require_one(dispatch)
    buses, ax = dispatch.grid.buses, new_axes(ax, "Locational marginal prices")
    if dispatch.period_hours is not None:
        return day_plots.draw_prices(ax, Periods.of(dispatch))
    lmp, energy = (as_array("lmp", part)[buses.in_service] for part in (dispatch.lmp, dispatch.lmp_energy))
    place, few = np.arange(len(lmp)), len(lmp) <= 150
    if few:
        ax.vlines(place, energy, lmp, color=SKY)
    ax.plot(place, lmp, "o", color=BLUE, ms=5 if few else 2, label="LMP", zorder=3)
    ax.step(place, energy, where="mid", color=GREY, label="energy price (at the reference bus)")
    _widen(ax, lmp)
    name_places(ax, [str(bus) for bus in buses.number[buses.in_service]])
    return tidy(ax, "Bus", "Price ($/MWh)")


def plot_loading(dispatch: Dispatch, ax: "Axes | None" = None) -> "Axes":
    """The 30 most loaded branches, in percent of their limits; over several periods, at their peaks."""
    _require_one(dispatch)
    return draw_loading(new_axes(ax, "Line loading"), dispatch)


def draw_loading(ax: "Axes", dispatch: Dispatch) -> "Axes":
    """Each branch's peak over all members and periods."""
    axes = tuple(range(dispatch.flow.ndim - 1))
    loading = np.fmax.reduce(measures.loading(dispatch), axes)
    binding, limiting = np.logical_or.reduce(measures.binding(dispatch), axes), measures.limiting(dispatch)
    limited = np.flatnonzero(~np.isnan(loading))
    # A branch that binds after an outage may carry little before it.
    shown = limited[np.lexsort((-loading[limited].round(3), ~(binding | limiting)[limited]))][:_MOST_LINES]
    rows = shown[np.argsort(-loading[shown].round(3), kind="stable")]
    for marked, color, label in (
        (binding, RED, "binding"),
        (limiting & ~binding, ORANGE, "binding after an outage"),
        (~limiting & ~binding, BLUE, "below the limit"),
    ):
        if (chosen := marked[rows]).any():
            ax.bar(np.flatnonzero(chosen), loading[rows[chosen]], color=color, label=label)
    if axes and len(rows):
        solved = measures.loading(dispatch)[dispatch.ok.cpu().numpy()].reshape(-1, len(loading))
        ax.plot(solved[:, rows].mean(0), "D", color=INK, ms=4, label="mean over time")
    if len(rows) == 0:
        ax.text(0.5, 0.5, "No branch has a flow limit", ha="center", transform=ax.transAxes)
    ax.axhline(100, color=INK, linewidth=0.8, linestyle="--")
    ax.set_ylim(0, 105)
    names = measures.line_names(dispatch.grid, dispatch.grid.branches)
    name_places(ax, list(names[rows]), upright=len(rows) > 8)
    share = f": {len(rows)} of {len(limited):,}, binding or most loaded" if len(rows) < len(limited) else ""
    return tidy(ax, f"Branch{share}", f"{'Peak flow' if axes else 'Flow'} (% of limit)")


def plot_costs(
    costs: Any, beta: float = 0.95, probability: Any = None, ax: "Axes | None" = None, *, unit: str = "$/h"
) -> "Axes":
    """The distribution of ``costs`` [S], such as ``dispatch.realized_cost(fresh)``, with VaR and CVaR.

    The costs of several periods have the ``unit`` "$".
    """
    costs = as_array("costs", costs)
    if costs.ndim != 1 or np.ndim(beta):
        raise InputError(
            f"costs must have shape [S] and beta be one number, but costs has {list(costs.shape)}."
        )
    spread, ax = measures.spread_of(costs, beta, probability), new_axes(ax, "Distribution of the cost")
    margin = max(0.0, (max(1e-4 * abs(spread.mean), 0.1) - np.ptp(costs)) / 2)  # all costs may be equal
    edges = np.linspace(costs.min() - margin, costs.max() + margin, 61)
    share = 100 * np.histogram(costs, edges, weights=_weights(probability, len(costs)))[0]
    ax.stairs(share, edges, fill=True, color=SKY)
    # A cautious dispatch has no shortfall in most scenarios, and that one bar would hide the tail.
    if share.max() > 50 and (share > 0).sum() > 10:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    level = f"{100 * float(beta):g}%"
    for value, label, color, line in (
        (spread.mean, "mean", INK, ":"),
        (spread.var, f"{level} VaR", ORANGE, "--"),
        (spread.cvar, f"{level} CVaR", RED, "-"),
    ):
        ax.axvline(float(value), color=color, linestyle=line, label=f"{label} {float(value):,.2f}")
    if np.ptp(edges) > 100:
        ax.xaxis.set_major_formatter("{x:,.0f}")
    return tidy(ax, f"Total cost ({unit})", "Probability (%)")


def plot_frontier(
    dispatch: Dispatch, labels: Sequence[Any] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Cost against CVaR for a batch with one axis. ``labels`` name its members; unsolved ones are hidden."""
    if not isinstance(dispatch, Dispatch) or dispatch.status.ndim != 1:
        raise InputError("plot_frontier takes the Dispatch of a batch with one axis, as from mu=[0.5, 1, 2].")
    ok = dispatch.ok.cpu().numpy()
    if labels is not None and len(labels) != len(ok):
        raise InputError(f"labels must name each of the {len(ok)} members, but has {len(labels)}.")
    risk, cost = (as_array("cost", part)[ok] for part in (dispatch.cvar, measures.planned_cost(dispatch)))
    ax = new_axes(ax, "Cost against risk")
    ax.plot(risk, cost, "o-", color=BLUE, ms=5)
    ax.margins(0.1)
    if ok.any():
        _widen(ax, cost)
        if np.ptp(risk) < 0.01:
            ax.set_xlim(risk[0] - 1, risk[0] + 1)
    if labels is not None:
        _label_points(ax, risk, cost, [labels[member] for member in np.flatnonzero(ok).tolist()])
    what = "Generation and shedding" if dispatch.shed_cost.any() else "Generation"
    what = what if dispatch.reserves is None else "Planned"
    risked = measures.at_risk(dispatch)
    unit = money_unit(dispatch)
    return tidy(ax, f"CVaR of the {risked} ({unit})", f"{what} cost ({unit})")


def _require_one(dispatch: Dispatch) -> None:
    if not isinstance(dispatch, Dispatch):
        raise InputError(f"dispatch must be a Dispatch, but is a {type(dispatch).__name__}.")
    if dispatch.status.ndim:
        raise InputError(
            f"This plot shows one dispatch, but got a batch {list(dispatch.status.shape)}. Solve one."
        )
    if not dispatch.ok:
        raise InputError("This dispatch was not solved, so there is nothing to plot. See its status.")


def _weights(probability: Any, count: int) -> np.ndarray:
    if probability is None:
        return np.full(count, 1 / count)
    weights = as_array("probability", probability)
    if weights.ndim != 1:
        raise InputError(f"probability must have shape [S], but has shape {list(weights.shape)}.")
    return numbers.checked_probability(weights, count, numbers.device_of()).numpy()


def _widen(ax: "Axes", values: np.ndarray) -> None:
    """Keep the vertical axis from magnifying rounding errors."""
    least = max(0.01 * np.abs(values).max(), 0.01)
    if np.ptp(values) < 0.01 * least:
        ax.set_ylim(values.mean() - least, values.mean() + least)


def _label_points(ax: "Axes", x: np.ndarray, y: np.ndarray, labels: list[Any]) -> None:
    """Label the points that lie far enough from those already labelled."""
    points = np.stack([x / np.ptp(ax.get_xlim()), y / np.ptp(ax.get_ylim())], axis=1)
    placed: list[int] = []
    rises = len(x) > 1 and (x[-1] - x[0]) * (y[-1] - y[0]) > 0
    for point in [*range(len(x))[-1:], *range(len(x) - 1)]:
        label = labels[point]
        if not (np.abs(points[placed] - points[point]) < (0.1, 0.05)).all(1).any():
            placed.append(point)
            text = literal(label if isinstance(label, str) else f"{float(label):g}")
            ax.annotate(
                text, (x[point], y[point]), (6, -11 if rises else 4), textcoords="offset points", fontsize=9
            )
