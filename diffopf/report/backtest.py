"""A backtest as one self-contained page."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from diffopf.learn.backtests.backtest import PERFECT, Backtest, by_run, describe_hours
from diffopf.report import page
from diffopf.report.backtest_tables import all_tables
from diffopf.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, literal, tidy

_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
_DASHES = ("-", "--", ":")


def render(backtest: Backtest, baseline: str) -> str:
    changes = backtest.compare(baseline)
    parts = [
        page.paragraph(
            f"The {describe_hours(backtest)}. Each was dispatched exactly from day-ahead inputs, then "
            "settled against the actual wind: shortfall is bought at the farms' prices, and surplus is "
            "curtailed free."
        )
    ]
    if backtest.period != "test":
        parts.append(
            page.warning("Training and tuning choose their result on these days, which flatters it.")
        )
    for title, header, rows, note in all_tables(backtest, baseline):
        parts += [page.heading(title), page.table(header, rows), page.paragraph(note)]
    parts.append(page.heading("Plots"))
    if len(changes) > 1:
        caption = f"Change against {baseline}. An interval that crosses the line shows no difference."
        parts.append(page.picture(partial(_changes, backtest, baseline), caption, 1.2 + 0.42 * len(changes)))
        caption = (
            f"Savings against {baseline} as they add up. A steady slope means that no one event made them."
        )
        parts.append(page.picture(partial(_savings, backtest, baseline), caption, 3.6 + 0.08 * len(changes)))
    caption = "The share of hours in which the regret exceeds an amount."
    parts.append(page.picture(partial(_tails, backtest), caption, 3.6 + 0.08 * len(changes)))
    return page.page(f"Backtest of {backtest.study}", parts)


def _changes(backtest: Backtest, baseline: str, ax: Axes) -> None:
    changes = backtest.compare(baseline).drop(baseline)
    place = np.arange(len(changes))
    for name, label, colour, shift in (
        ("regret", "regret", BLUE, -0.14),
        ("cvar_regret", "CVaR of regret", ORANGE, 0.14),
    ):
        ax.hlines(place + shift, changes[f"{name}_low"], changes[f"{name}_high"], color=colour)
        ax.plot(changes[name], place + shift, "o", color=colour, ms=5, label=label)
    ax.axvline(0, color=INK, lw=0.8)
    ax.set_yticks(place, [literal(name) for name in changes.index])
    ax.set_ylim(len(changes) - 0.5, -0.5)
    tidy(ax, xlabel="Change (%); lower is better")


def _savings(backtest: Backtest, baseline: str, ax: Axes) -> None:
    base = by_run(backtest, baseline, "cost").mean(0)
    lines = {}
    for method, style in _styles(backtest).items():
        if method != baseline:
            saved = (base - by_run(backtest, method, "cost").mean(0)).cumsum() * backtest.step
            (lines[method],) = ax.plot(backtest.times.tz_localize(None), saved / 1000, **style)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    _finish(ax, lines, "", "Saved so far (thousand $)")


def _tails(backtest: Backtest, ax: Axes) -> None:
    lines = {}
    for method, style in _styles(backtest).items():
        regret = np.sort(by_run(backtest, method, "regret").ravel())[::-1]
        (lines[method],) = ax.plot(regret, 100 * np.arange(1, len(regret) + 1) / len(regret), **style)
    _finish(ax, lines, "Regret ($/h)", "Hours above it (%)")
    ax.set(yscale="log", ylim=(100 / len(backtest.times), 100))
    ax.yaxis.set_major_formatter("{x:g}")


def _styles(backtest: Backtest) -> dict[str, dict]:
    return {
        method: {"color": _COLOURS[at % len(_COLOURS)], "ls": _DASHES[at // len(_COLOURS) % len(_DASHES)]}
        for at, method in enumerate(backtest.table.index.drop(PERFECT))
    }


def _finish(ax: Axes, lines: dict, xlabel: str, ylabel: str) -> None:
    # Named here, because matplotlib would drop a line's own label if it began with an underscore.
    tidy(ax, xlabel, ylabel)
    names = [literal(name, 34) for name in lines]
    ax.legend(lines.values(), names, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
