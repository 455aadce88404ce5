"""A backtest as one self-contained page."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from diffopf.learn.backtests.backtest import PERFECT, Backtest, by_run, conditions_of, describe_hours
from diffopf.learn.policies.settlement import in_words
from diffopf.report import page
from diffopf.report.backtest_tables import all_tables, policy_lines
from diffopf.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, literal, tidy

# A colour always stands for a method. Whatever else must be told apart differs in shape, or is grey.
_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
_DASHES = ("-", "--", ":")
_WIND_DAYS, _WIND_PLOTS = 3, 8


def render(backtest: Backtest, baseline: str) -> str:
    changes = backtest.compare(baseline)
    parts = _introduction(backtest)
    if backtest.period != "test":
        parts.append(
            page.warning("Training and tuning choose their result on these days, which flatters it.")
        )
    parts += [part for table in all_tables(backtest, baseline) for part in page.section(table)]
    if lines := policy_lines(backtest):
        parts += [page.heading("Policies"), *map(page.paragraph, lines)]
    parts.append(page.heading("Plots"))
    height = 3.6 + 0.08 * len(changes)
    if len(changes) > 1:
        draw, title = partial(_changes, backtest, baseline), f"Change against {baseline}"
        caption = "An interval that crosses the line shows no difference."
        parts.append(page.picture(draw, caption, 1.2 + 0.42 * len(changes), title))
        draw, title = partial(_savings, backtest, baseline), f"Savings against {baseline}, as they add up"
        parts.append(page.picture(draw, "A steady slope means that no one event made them.", height, title))
    caption = "The share of hours in which the regret exceeds an amount."
    parts.append(page.picture(partial(_tails, backtest), caption, height, "The tail of the regret"))
    if "actual" in backtest.hourly:  # older pickles lack it
        parts += _wind_section(backtest, baseline)
    return page.page(f"Backtest of {backtest.study}", parts)


def _introduction(backtest: Backtest) -> list[str]:
    how, count = conditions_of(backtest), len(backtest.times)
    planned = "Each day was dispatched as a whole" if how.days else "Each was dispatched"
    secure = f", secure against the loss of any one of {how.outages:,} branches" if how.outages else ""
    settled = "shortfall is bought at the farms' prices"
    if how.settlement:
        settled = f"generators follow it by {in_words(how.settlement)}"
    text = (
        f"The {describe_hours(backtest)}. {planned} from day-ahead inputs{secure}, then settled against the "
        f"actual wind: {settled}, and surplus wind is curtailed free."
    )
    if how.available > count:
        text += f" They are a fixed random draw from the period's {how.available:,}."
    if not how.lost:
        return [page.paragraph(f"{text} No hour was dropped for a missing value." if how.available else text)]
    cause = "an input or the actual wind is missing" + (" in some hour of their day" if how.days else "")
    dropped = f"{how.lost:,} of the period's {how.lost + how.available:,} hours were dropped: {cause}."
    return [page.paragraph(text), page.warning(dropped)]


def _changes(backtest: Backtest, baseline: str, ax: Axes) -> None:
    changes, styles = backtest.compare(baseline).drop(baseline), _styles(backtest)
    place, colours = np.arange(len(changes)), [styles[method]["color"] for method in changes.index]
    for name, label, marker, shift in (
        ("regret", "regret", "o", -0.14),
        ("cvar_regret", "CVaR of regret", "^", 0.14),
    ):
        ax.hlines(place + shift, changes[f"{name}_low"], changes[f"{name}_high"], colors=colours)
        ax.scatter(changes[name], place + shift, 30, colours, marker=marker)
        ax.plot([], [], marker, color=INK, mfc="none", label=label)
    ax.axvline(0, color=INK, lw=0.8)
    ax.set_yticks(place, [literal(name) for name in changes.index])
    ax.set_ylim(len(changes) - 0.5, -0.5)
    tidy(ax, xlabel="Change (%); lower is better")


def _wind_section(backtest: Backtest, baseline: str) -> list[str]:
    times, methods = backtest.times.tz_localize(None), list(_styles(backtest))
    day, regret = times.normalize(), by_run(backtest, baseline, "regret").mean(0)
    daily = pd.Series(regret).groupby(day).sum().rolling(f"{_WIND_DAYS}D").sum()
    last = daily.idxmax()
    shown = (day <= last) & (day > last - pd.Timedelta(days=_WIND_DAYS))
    text = f"All farms together, on the {_WIND_DAYS} days in a row with the most regret for {baseline}."
    text += f" The first {_WIND_PLOTS} methods are shown." if len(methods) > _WIND_PLOTS else ""
    parts = [page.heading("Forecast, commitment and actual wind"), page.paragraph(text)]
    for method in methods[:_WIND_PLOTS]:
        title = f"{method}{', first run' if len(by_run(backtest, method, 'cost')) > 1 else ''}"
        parts.append(
            page.picture(partial(_wind, backtest, method, shown), f"The wind of {title}.", 2.4, title)
        )
    return parts


def _wind(backtest: Backtest, method: str, shown: np.ndarray, ax: Axes) -> None:
    times, step = backtest.times[shown], pd.Timedelta(hours=backtest.step)
    # A row of NaN breaks the lines where hours are missing.
    gaps = (times + step).difference(times)
    table = backtest.hourly.xs(method).xs(0)[shown].reindex(times.union(gaps))
    time, colour = table.index.tz_localize(None), _styles(backtest)[method]["color"]
    dots: dict = {"marker": ".", "ms": 4} if len(gaps) > _WIND_DAYS else {}
    ax.plot(time, table["actual"], color=INK, lw=1.2, label="actual", **dots)
    ax.plot(time, table["committed"], color=colour, lw=2.2, alpha=0.6, label="committed", **dots)
    ax.plot(time, table["forecast"], color=colour, lw=1.2, ls=(0, (1, 1.5)), label="wind planned for")
    top = backtest.hourly[["actual", "committed", "forecast"]].to_numpy().max()
    ax.set_ylim(0, 1.03 * top or 1)
    _dated(ax)
    tidy(ax, ylabel="Wind (MW)")


def _dated(ax: Axes) -> None:
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _savings(backtest: Backtest, baseline: str, ax: Axes) -> None:
    base = by_run(backtest, baseline, "cost").mean(0)
    for method, style in _styles(backtest).items():
        if method != baseline:
            saved = (base - by_run(backtest, method, "cost").mean(0)).cumsum() * backtest.step
            ax.plot(backtest.times.tz_localize(None), saved / 1000, label=literal(method, 26), **style)
    ax.axhline(0, color=GREY, lw=0.8)
    _dated(ax)
    tidy(ax, ylabel="Saved so far (thousand $)")


def _tails(backtest: Backtest, ax: Axes) -> None:
    for method, style in _styles(backtest).items():
        regret = np.sort(by_run(backtest, method, "regret").ravel())[::-1]
        ax.plot(regret, 100 * np.arange(1, len(regret) + 1) / len(regret), label=literal(method, 26), **style)
    tidy(ax, "Regret ($/h)", "Hours above it (%)")
    ax.set(yscale="log", ylim=(100 / len(backtest.times), 100))
    ax.yaxis.set_major_formatter("{x:g}")


def _styles(backtest: Backtest) -> dict[str, dict]:
    return {
        method: {"color": _COLOURS[at % len(_COLOURS)], "ls": _DASHES[at // len(_COLOURS) % len(_DASHES)]}
        for at, method in enumerate(backtest.table.index.drop(PERFECT))
    }
