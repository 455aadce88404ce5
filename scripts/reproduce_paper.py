"""The five figures and Table III of Zhang and Giannakis (2013), with and without farm capacity.

python scripts/reproduce_paper.py --out docs/figures
"""

import argparse
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import diffopf
from diffopf.io.files import write_atomically
from diffopf.report.measures import binding, line_names
from diffopf.report.style import BLUE, GREEN, GREY, INK, ORANGE, RED, tidy

CAPACITY = 9.57  # MW, the factor by which the paper scales each farm's normalized output
PUBLISHED = {"No risk control": (419.87, 856.24), "CVaR, no capacity bound": (396.40, 126.09)}
MU = torch.linspace(0.2, 3, 57, dtype=torch.float64)
OVERLOAD = torch.linspace(0, 0.3, 13, dtype=torch.float64)
SHOWN_OVERLOADS = (0, 4, 8, 12)  # the positions of 0, 0.1, 0.2 and 0.3
FRESH = 100_000


@dataclass(frozen=True)
class Case:
    """The paper's case with one choice of farms. Its dispatches use the study's 1,000 scenarios."""

    title: str
    study: diffopf.Study
    farms: diffopf.WindFarms

    def solve(self, scenarios: Tensor | None = None, **options: Any) -> diffopf.Dispatch:
        scenarios = self.study.sample() if scenarios is None else scenarios
        with warnings.catch_warnings():
            # Committing more than the wind can deliver is the paper's own result.
            warnings.filterwarnings("ignore", ".*no scenario delivers", diffopf.DiffopfWarning)
            return diffopf.solve(self.study.grid, self.farms, scenarios, **options)

    @cached_property
    def cvar(self) -> diffopf.Dispatch:
        return self.solve()

    @cached_property
    def no_risk(self) -> diffopf.Dispatch:
        return self.solve(fixed_wind=self.study.forecast.to_numpy()[0])  # type: ignore[union-attr]

    @cached_property
    def by_mu(self) -> diffopf.Dispatch:
        return self.solve(mu=MU)

    @cached_property
    def by_overload(self) -> diffopf.Dispatch:
        return self.solve(load=(1 + OVERLOAD[:, None]) * torch.from_numpy(self.study.grid.load))

    @cached_property
    def fresh(self) -> Tensor:
        return self.study.sample(FRESH, seed=10**6)


def paper_cases() -> list[Case]:
    study = diffopf.load_study("ieee30")
    bounded = diffopf.WindFarms(study.farms.bus, study.farms.price, CAPACITY)
    return [Case("no capacity bound", study, study.farms), Case(f"capacity {CAPACITY} MW", study, bounded)]


def table_three(cases: list[Case], draws: int) -> dict[str, Tensor]:
    """The mean and variance [2, draws] of total cost, each over the 1,000 scenarios of its own dispatch."""
    scenarios = torch.stack([cases[0].study.sample(seed=seed) for seed in range(draws)])
    dispatches = {"No risk control": cases[0].no_risk}
    dispatches |= {f"CVaR, {case.title}": case.solve(scenarios) for case in cases}
    costs = {name: dispatch.realized_cost(scenarios.transpose(0, 1)) for name, dispatch in dispatches.items()}
    return {name: torch.stack([cost.mean(0), cost.var(0)]) for name, cost in costs.items()}


def print_table_three(cases: list[Case], draws: int) -> None:
    print(
        f"Table III: total cost in $/h, as mean +- standard deviation over {draws} draws of 1,000 scenarios"
    )
    print(f"  {'':24}{'Mean':>16}{'Paper':>9}{'Variance':>18}{'Paper':>9}")
    for name, (mean, variance) in table_three(cases, draws).items():
        paper = [f"{value:.2f}" for value in PUBLISHED.get(name, ())] or ["-", "-"]
        ours = [f"{values.mean():.1f} +- {values.std():.1f}" for values in (mean, variance)]
        print(f"  {name:24}{ours[0]:>16}{paper[0]:>9}{ours[1]:>18}{paper[1]:>9}")


def print_claims(case: Case) -> None:
    """The numbers by which the paper's claims stand or fall."""
    sweep, overload, fresh = case.by_mu, case.by_overload, case.fresh
    ours, theirs = case.cvar.realized_cost(fresh), case.no_risk.realized_cost(fresh)
    means = torch.stack([sweep.realized_cost(part[:, None]).mean(0) for part in fresh.chunk(10)]).mean(0)
    at_bus_7 = case.farms.bus.tolist().index(7)
    lines = [
        f"mu {MU[0]:g} to {MU[-1]:g}: CVaR {sweep.cvar[0]:.1f} to {sweep.cvar[-1]:.1f} $/h, "
        f"generation cost {sweep.generation_cost[0]:.1f} to {sweep.generation_cost[-1]:.1f} $/h",
        f"least mean total cost {means.min():.1f} $/h at mu {MU[means.argmin()]:g}",
        f"on {FRESH:,} fresh scenarios, against no risk control:",
        f"  mean {ours.mean():.1f} against {theirs.mean():.1f} $/h, "
        f"95% CVaR of total cost {diffopf.cvar(ours):.1f} against {diffopf.cvar(theirs):.1f} $/h",
        f"  cheaper in {(ours < theirs).double().mean():.1%} of scenarios, "
        f"and at {(ours.sort()[0] < theirs.sort()[0]).double().mean():.1%} of quantiles",
        f"bus 7 commits {case.cvar.wind[at_bus_7]:.1f} MW; generation is {case.cvar.generation.sum():.1f} MW "
        f"against {case.no_risk.generation.sum():.1f} MW",
    ]
    names = [line_names(overload.grid, overload.grid.branches)[rows].tolist() for rows in binding(overload)]
    lines += [
        f"overload {OVERLOAD[at]:.1f}: objective {overload.objective[at]:.1f}, "
        f"CVaR {overload.cvar[at]:.1f} $/h, LMPs {overload.lmp[at].min():.2f} to "
        f"{overload.lmp[at].max():.2f} $/MWh, binding lines: {', '.join(names[at]) or 'none'}"
        for at in SHOWN_OVERLOADS
    ]
    print(f"\nWith {case.title}", *lines, sep="\n  ")


def _draw_costs(ax: Axes, values: Tensor, dispatch: diffopf.Dispatch) -> None:
    ax.plot(values, dispatch.generation_cost + dispatch.cvar, color=INK, label="sum")
    ax.plot(values, dispatch.generation_cost, color=BLUE, label="generation cost")
    ax.plot(values, dispatch.cvar, color=RED, label="CVaR of shortfall cost")


def costs_by_mu(ax: Axes, case: Case) -> None:
    _draw_costs(ax, MU, case.by_mu)
    tidy(ax, "Risk weight mu", "Cost ($/h)")


def cost_distributions(ax: Axes, case: Case) -> None:
    levels = torch.linspace(0, 0.999, 500, dtype=torch.float64)
    for label, dispatch, color in (("CVaR", case.cvar, BLUE), ("no risk control", case.no_risk, ORANGE)):
        ax.plot(dispatch.realized_cost(case.fresh).quantile(levels), levels, color=color, label=label)
    ax.set_xlim(360, 560)
    tidy(ax, "Total cost ($/h)", "Cumulative probability")


def dispatches(ax: Axes, case: Case) -> None:
    grid = case.study.grid
    buses = grid.buses.number[grid.generators.bus]
    order = np.argsort(buses)
    names = [*(f"G\n{bus}" for bus in buses[order]), *(f"W\n{bus}" for bus in case.farms.bus)]
    place = np.arange(len(names)) + 0.5 * (np.arange(len(names)) >= len(buses))
    for shift, label, dispatch, color in (
        (-0.2, "CVaR", case.cvar, BLUE),
        (0.2, "no risk control", case.no_risk, ORANGE),
    ):
        power = np.concatenate([dispatch.generation.numpy()[order], dispatch.wind.numpy()])
        ax.bar(place + shift, power, 0.4, color=color, label=label)
    ax.set_xticks(place, names)
    tidy(ax, "Generators (G) and farms (W), by bus", "Power (MW)")


def costs_by_overload(ax: Axes, case: Case) -> None:
    _draw_costs(ax, OVERLOAD, case.by_overload)
    tidy(ax, "Overload ratio", "Cost ($/h)")


def prices_by_overload(ax: Axes, case: Case) -> None:
    styles = ((GREY, "-"), (GREEN, "--"), (BLUE, ".-"), (RED, ".-"))
    for at, (color, line) in zip(SHOWN_OVERLOADS, styles, strict=True):
        label = f"overload {OVERLOAD[at]:.1f}"
        ax.plot(case.study.grid.buses.number, case.by_overload.lmp[at], line, color=color, label=label)
    tidy(ax, "Bus", "LMP ($/MWh)")


FIGURES = (costs_by_mu, cost_distributions, dispatches, costs_by_overload, prices_by_overload)


def save_figure(draw: Callable[[Axes, Case], None], cases: list[Case], path: Path) -> None:
    figure = Figure(figsize=(9.6, 3.6), layout="constrained")
    # Prices barely move with a capacity, and would merge on the other panel's scale.
    panels = figure.subplots(1, len(cases), sharey=draw is not prices_by_overload)
    for ax, case in zip(panels, cases, strict=True):
        draw(ax, case)
        ax.get_legend().remove()
        ax.tick_params(labelleft=True)
        ax.set_title(f"With {case.title}", fontsize=11)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=120)
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(
        small, "png", optimize=True
    )
    write_atomically(path, small.getvalue())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for the figures")
    parser.add_argument("--draws", type=int, default=200, help="sets of scenarios behind Table III")
    args = parser.parse_args(argv)
    if args.draws < 2:
        parser.error("--draws must be at least 2")
    args.out.mkdir(parents=True, exist_ok=True)
    cases = paper_cases()
    print_table_three(cases, args.draws)
    for case in cases:
        print_claims(case)
    for number, draw in enumerate(FIGURES, 1):
        save_figure(draw, cases, args.out / f"paper-{number}.png")
    print(f"\nWrote {len(FIGURES)} figures to {args.out}")


if __name__ == "__main__":
    main()
