"""Pictures of a dispatch along time. Period n spans n to n + 1 on the horizontal axis."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from diffopf.grid.model import Floats
from diffopf.report import measures
from diffopf.report.findings import Findings, Periods, Wind
from diffopf.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, literal, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_FARMS = 12
_MOST_KINDS, _MOST_STORES, _MOST_BUS_TICKS = 10, 8, 25
# The colours that readers expect, by a word in a group's name. No colour serves twice in a picture.
_USUAL = {
    "committed wind": [SKY],
    "storage": [PURPLE],
    "load shed": ["#c1121f"],
    "all others": ["#cfd5dd"],
    "brown": ["#8c613c"],
    "lignite": ["#8c613c"],
    "coal": ["#566171"],
    "gas": [ORANGE, "#f5c97a"],
    "nuclear": [RED],
    "solar": ["#f0e442", "#f8f1a4"],
    "hydro": [BLUE, "#17456b"],
    "river": [BLUE, "#17456b"],
    "wind": ["#a5d8f3", "#6fb1c9"],
}
_SPARE = (GREEN, BLUE, ORANGE, "#6a51a3", "#8c613c", "#99c945", GREY, "#f0e442", "#0b4f4a", "#f4b6a0", RED)


def draw_generation(ax: "Axes", day: Periods) -> "Axes":
    """Who meets the load, with the steadiest at the bottom. What draws power is stacked below zero."""
    output = day.result("generation")
    groups = measures.generator_groups(day.dispatch.grid, day.energy(np.abs(output)), _MOST_KINDS)
    parts = {name: output[:, chosen] for name, chosen in groups.items()}

    def swing(name: str) -> float:
        total = np.abs(parts[name][day.ok]).sum(1)
        return np.ptp(total) / max(total.max(), measures.POWER_NOISE)

    layers = [(name, parts[name]) for name in sorted(parts, key=swing)]
    layers.append(("committed wind", day.result("wind")))
    if day.dispatch.storage is not None:
        layers.append(("storage", day.result("discharge") - day.result("charge")))
    _stack(ax, [*layers, ("load shed", day.result("shed"))])
    ax.stairs(day.load, baseline=None, color=INK, linewidth=1.6, label="load")
    return _legend_beside(_along_time(ax, day, "Power (MW)"))


def draw_storage(ax: "Axes", day: Periods) -> "Axes":
    assert day.dispatch.storage is not None
    names, energy = day.dispatch.storage.name, day.result("energy")
    order = np.argsort(-day.energy(energy), kind="stable")
    alone = order if len(order) <= _MOST_STORES else order[: _MOST_STORES - 1]
    _stack(ax, [*((names[s], energy[:, [s]]) for s in alone), ("all others", energy[:, order[len(alone) :]])])
    size = day.used("storage_energy").sum(1)
    if size.max() <= 3 * np.nanmax(energy.sum(1)) or np.nanmax(energy) < measures.POWER_NOISE:
        ax.stairs(size, baseline=None, color=INK, linestyle="--", label="capacity")
    return _legend_beside(_along_time(ax, day, "Stored at the period's end (MWh)"))


def draw_fan(ax: "Axes", day: Periods, wind: Wind, farms: list[int], actual: Floats | None = None) -> "Axes":
    """The total commitment of these ``farms`` within the quantiles of their total wind."""
    paths, committed = np.asarray(wind.scenarios)[..., farms].sum(-1), day.result("wind")[:, farms].sum(1)
    low, lower, median, upper, high = measures.quantiles(paths, wind.probability)
    if len(paths) > 1:
        ax.stairs(high, baseline=low, fill=True, color=SKY, alpha=0.3, label="scenarios, 5% to 95%")
        ax.stairs(upper, baseline=lower, fill=True, color=SKY, alpha=0.8, label="25% to 75%")
    # A policy's one scenario is whatever makes its plan cheap, and need not be a likely wind.
    ax.stairs(median, baseline=None, color=BLUE, label="50%" if len(paths) > 1 else "wind planned for")
    if actual is not None:
        ax.stairs(actual[:, farms].sum(1), baseline=None, color=INK, linewidth=1.4, label="actual", zorder=6)
    if wind.forecast is not None and wind.is_forecast:
        forecast = wind.forecast[:, farms].sum(1)
        ax.stairs(forecast, baseline=None, color=INK, linestyle=":", linewidth=1.2, label="forecast")
    ax.stairs(committed, baseline=None, color=RED, linewidth=2, label="committed", clip_on=False, zorder=4)
    ax.set_ylim(bottom=0)
    return _along_time(ax, day, "Power (MW)")


def draw_farms(figure: "Figure", day: Findings) -> None:
    """A fan for each farm, or for those that commit most."""
    farms, actual = day.dispatch.farms, None if day.hindsight is None else day.hindsight.actual
    assert farms is not None and day.wind is not None
    shown = np.sort(np.argsort(-day.energy(day.result("wind")), kind="stable")[:MOST_FARMS])
    for place, farm in enumerate(shown, 1):
        ax = figure.add_subplot(-(-len(shown) // 2), min(len(shown), 2), place)
        draw_fan(ax, day, day.wind, [farm], actual)
        ax.set_title(f"{literal(farms.name[farm])}, bus {farms.bus[farm]}", loc="left", fontsize=10)
        ax.legend().remove()
        ax.set_xlabel("")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper left", ncols=6, frameon=False)


def draw_prices(ax: "Axes", day: Periods) -> "Axes":
    """The LMPs over buses and time. Many buses are ranked, since their own order would show only noise."""
    buses, lmp = day.dispatch.grid.buses, day.lmp
    number, solved, ranked = buses.number[buses.in_service], lmp[day.ok], lmp.shape[1] > _MOST_BUS_TICKS
    order = np.argsort(-solved.mean(0).round(6), kind="stable") if ranked else np.arange(len(number))
    # A few spikes would leave all else in one colour, and equal prices would show their rounding.
    low, high = np.quantile(solved, [0.01, 0.99]) if solved.size > 500 else (solved.min(), solved.max())
    margin = max(0.0, (0.02 * max(abs(high), 1.0) - (high - low)) / 2)
    low, high = low - margin, high + margin
    image = ax.imshow(
        lmp[:, order].T,
        "viridis",
        aspect="auto",
        interpolation="nearest",
        vmin=low,
        vmax=high,
        extent=(0, len(day), len(order) - 0.5, -0.5),
    )
    below, above = solved.min() < low - 0.01, solved.max() > high + 0.01
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    ax.figure.colorbar(image, ax=ax, label=literal("LMP ($/MWh)"), extend=extend, pad=0.02)
    _along_time(ax, day, "Bus, the dearest on top" if ranked else "Bus").grid(visible=False)
    step = -(-len(order) // _MOST_BUS_TICKS)
    ax.set_yticks(range(0, len(order), step), number[order][::step], fontsize=8)
    return ax


def _stack(ax: "Axes", layers: list[tuple[str, Floats]]) -> None:
    """Each layer is [N, elements]. One that is zero throughout is left out."""
    layers = [layer for layer in layers if (np.abs(layer[1]) > measures.POWER_NOISE).any()]
    edges = {1: 0.0, -1: 0.0}
    for (name, values), color in zip(layers, _colors(name for name, _ in layers), strict=True):
        label = literal(name, 26)
        for sign, edge in edges.items():
            height = np.maximum(sign * values, 0).sum(1)
            if (height > measures.POWER_NOISE).any():
                edges[sign] = edge + sign * height
                ax.stairs(edges[sign], baseline=edge, fill=True, color=color, label=label)
                label = ""


def _colors(names: Iterable[str]) -> list[str]:
    names, colors = [name.lower() for name in names], dict[int, str]()
    for word, shades in _USUAL.items():
        places = [at for at, name in enumerate(names) if word in name and at not in colors]
        free = [shade for shade in shades if shade not in colors.values()]
        colors |= zip(sorted(places, key=lambda at: len(names[at])), free, strict=False)
    spare = iter([color for color in _SPARE if color not in colors.values()] + [GREY] * len(names))
    return [colors.get(at) or next(spare) for at in range(len(names))]


def _along_time(ax: "Axes", day: Periods, ylabel: str) -> "Axes":
    tidy(ax, ylabel=ylabel)
    for at in np.flatnonzero(~day.ok).tolist():
        ax.axvspan(at, at + 1, facecolor="none", edgecolor=GREY, hatch="///", linewidth=0)
    count, times = len(day), day.times
    step = next((step for step in (1, 2, 3, 4, 6, 12, 24) if count <= 8 * step), 24 * -(-count // 192))
    places, ticks = np.arange(0, count, step), times[::step]
    if isinstance(ticks, pd.DatetimeIndex):
        starts_day = ~pd.Index(ticks.date).duplicated()
        labels = np.where(starts_day, ticks.strftime("%H:%M\n%d %b"), ticks.strftime("%H:%M"))
        ax.set_xticks(places, labels, fontsize=9)
    else:
        ax.set_xticks(places + 0.5, [literal(str(label), 12) for label in ticks], fontsize=9)
        ax.set_xlabel("Period")
    ax.set_xlim(0, count)
    return ax


def _legend_beside(ax: "Axes") -> "Axes":
    """In the order of the stack."""
    if ax.get_legend() is not None:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True, fontsize=9)
    return ax
