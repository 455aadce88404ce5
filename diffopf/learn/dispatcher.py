"""Learning's one way to a study's layers: planning a batch, and settling the plan."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.checks.warning import warn
from diffopf.errors import InfeasibleError, SolverError
from diffopf.grid.model import Ints
from diffopf.grid.outages import choose_outages
from diffopf.layer.base import Layer
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.labelled import HELD, held
from diffopf.layer.standalone import warn_of_idle_storage
from diffopf.learn.data.batches import Batch, Horizons, Hours, by_day
from diffopf.learn.data.inputs import warn_of_unused_prices
from diffopf.study import Study
from diffopf.study.document import REQUIREMENTS
from diffopf.study.horizon import Span
from diffopf.study.model import calendar_of, over_hours
from diffopf.study.settling import settle
from diffopf.study.setup import Setup, for_two_stages, refuse_in_two_stages

# A policy's arguments of the layer's call. A tensor with any axis has the hours first, also within days.
# Where p_min and p_max are among them, they hold headroom back from the true limits.
# Requirements among them replace the study's.
Settings = Mapping[str, Tensor | float]
_SHED_NOISE = 1e-4  # MW


class Realized(NamedTuple):
    """What became of each hour. The hours of a day share its status and its mean cost."""

    cost: Tensor  # [N] $/h above the batch's floor
    status: Tensor  # [N]
    wind: Tensor  # [N, K] MW committed
    lmp: Tensor  # [N, buses] $/MWh of the plan
    energy: Tensor  # [N, stores] MWh at the hour's end
    curtailed: Tensor  # [N] MW of wind that was there and not used
    moved: Tensor  # [N] MW by which generators left their plan, up or down
    shed: Tensor  # [N] MW of load not served in the end
    parts: Tensor  # [N, COST_PARTS] $/h of the cost, whatever the floor
    held: Tensor  # [N, HELD] MW that all generators hold as reserve and as headroom

    @property
    def ok(self) -> Tensor:
        return self.status == Status.OPTIMAL


def warn_of_unused_keys(study: Study, days: bool) -> None:
    """Of what the study gives that dispatches of past hours leave out."""
    warn_of_unused_prices(study)
    if not days:
        warn_of_idle_storage(study.grid, "days=True uses it")


class Dispatcher:
    """``smoothing`` may be set between calls."""

    def __init__(
        self, study: Study, smoothing: float = 0.0, on_failure: str = "raise", two_stage: bool = False
    ) -> None:
        self.study, self.smoothing, self.on_failure, self.two_stage = study, smoothing, on_failure, two_stage
        self.outages = None if study.outages is None else choose_outages(study.grid, study.outages)
        self._layers: dict[tuple[bool, str], Layer] = {}
        self._real_time = None
        if two_stage or study.redispatch is not None:
            self._real_time = study.redispatch_layer(on_failure=on_failure)

    def run(self, batch: Batch, scenarios: Tensor, settings: Settings) -> Realized:
        """Plan and settle. Days are solved in one call for each length that they have."""
        if not isinstance(batch, Hours) or batch.lengths is None:
            return self._settle(batch, self.plan(batch, scenarios, settings))
        groups, outcomes = list(batch.alike()), []
        for rows in groups:
            days, paths, own = self.stacked(batch, scenarios, settings, rows)
            outcomes.append([part.flatten(0, 1) for part in self._settle(days, self.plan(days, paths, own))])
        back = np.concatenate([rows.ravel() for rows in groups]).argsort()
        return Realized(*(torch.cat(parts)[back] for parts in zip(*outcomes, strict=True)))

    def stacked(
        self, hours: Hours, scenarios: Tensor, settings: Settings, rows: Ints
    ) -> tuple[Horizons, Tensor, dict[str, Tensor | float]]:
        """The arguments of ``plan`` that join the hours in ``rows`` [..., T] into horizons."""
        own = over_hours(by_day(settings, rows), rows.shape[-1] * self.study.period_hours)
        return hours.stacked(rows), scenarios[rows].transpose(-3, -2), own

    def plan(self, batch: Batch, scenarios: Tensor, settings: Settings) -> Dispatch:
        """Call the layer. A member gives up what a policy holds back rather than have no plan, or shed load.

        It then has the true limits, and the study's own requirements.
        """
        study, true = self.study, batch.limits(self.study.grid) if "p_max" in settings else {}
        own = true | {
            name: batch.arguments.get(name, scenarios.new_tensor(getattr(study.reserves, name)))
            for name in REQUIREMENTS
            if name in settings
        }
        out = self._solve(batch, scenarios, settings, "status" if own else self.on_failure)
        if own and (is_stuck := ~out.ok | (out.shed.flatten(out.ok.ndim).sum(-1) > _SHED_NOISE)).any():
            is_stuck = is_stuck.reshape(is_stuck.shape + (1,) * (out.generation.ndim - is_stuck.ndim))
            released = {name: torch.where(is_stuck, value, settings[name]) for name, value in own.items()}
            out = self._solve(batch, scenarios, {**settings, **released}, self.on_failure)
        if not true:
            return out
        # Whatever settles the plan reads the true limits, and real time may use what was held back.
        gaps = {
            "up_headroom": true["p_max"] - out.inputs["p_max"],
            "down_headroom": out.inputs["p_min"] - true["p_min"],
        }
        inputs = true | {name: gap.detach().nan_to_num(0.0) for name, gap in gaps.items()}
        inputs = {name: value.expand_as(out.generation) for name, value in inputs.items()}
        return replace(out, inputs={**out.inputs, **inputs})

    def _solve(self, batch: Batch, scenarios: Tensor, settings: Settings, on_failure: str) -> Dispatch:
        key = isinstance(batch, Horizons), on_failure
        if (layer := self._layers.get(key)) is None:
            span = Span.hour()
            if isinstance(batch, Horizons):
                refuse_in_two_stages(["joined"] * self.two_stage)
                span = calendar_of(self.study).joined(batch.starts[:1])
            layer = Setup.of(self.study).layer(
                span, self.two_stage, outages=self.outages, on_failure=on_failure
            )
            self._layers[key] = layer
        if layer.smoothing != self.smoothing:
            layer.smoothing = self.smoothing
        call = {**batch.arguments, **settings}
        with _naming_failures(batch, "dispatch"):
            return layer(scenarios, **(for_two_stages(call) if self.two_stage else call))

    def _settle(self, batch: Batch, out: Dispatch) -> Realized:
        # The call's price may be a policy's own, which no one pays.
        price = self.study.farms.price if batch.price is None and "price" in out.inputs else batch.price
        with _naming_failures(batch, "redispatch"):
            cost, parts, status, curtailed, moved, shed = settle(out, batch.actual, self._real_time, price)
        if out.period_hours is not None:
            hours = sum(out.period_hours)
            cost, status = (cost / hours)[..., None].expand_as(shed), status[..., None]
            parts = (parts / hours)[..., None, :].expand(*shed.shape, -1)
        energy, kept = out.wind[..., :0] if out.energy is None else out.energy, held(out)
        totals = torch.stack([kept.get(name, 0 * out.generation).sum(-1) for name in HELD], -1)
        cost, status = cost - batch.floor, status.expand_as(cost)
        return Realized(cost, status, out.wind, out.lmp, energy, curtailed, moved, shed, parts, totals)


def foresight(study: Study, on_failure: str = "raise") -> Dispatcher:
    """The dispatcher of perfect foresight, whose cost is what regret is counted from."""
    if study.redispatch is not None:  # it plans the shedding that real time would need
        study = replace(study, shed_price=study.redispatch.shed_price)
    return Dispatcher(study, 0.0, on_failure)


def foresee(study: Study, hours: Hours) -> tuple[Tensor, Settings]:
    """With the truth as its one scenario and these settings, the layer minimizes the realized cost itself."""
    # Under redispatch, no shortfall can be bought at the farms' prices.
    bound = {} if study.redispatch is None else {"capacity": hours.actual}
    if study.reserves is not None:  # none are needed
        bound |= dict.fromkeys(REQUIREMENTS, hours.actual.new_zeros(len(hours.time), len(study.reserves)))
    return hours.actual[:, None], {"mu": 1.0, "beta": 0.0, **bound}


@contextmanager
def _naming_failures(batch: Batch, work: str) -> Iterator[None]:
    try:
        yield
    except (InfeasibleError, SolverError) as error:
        if error.index and (name := batch.name_of(error.index)):
            error.args = (f"{name} has no {work}: {error.cause}",)
        raise


def measured(study: Study, hours: Hours, measure: str) -> Hours:
    """``hours`` with the floor that turns their realized cost into ``measure``, "cost" or "regret"."""
    if measure == "cost":
        return hours
    dispatcher, least = foresight(study, "status"), []
    for chunk in hours.chunks():
        realized = dispatcher.run(chunk, *foresee(study, chunk))
        # An infeasible hour is so for every policy, and is left out where that policy is solved.
        if (failed := ~realized.ok & (realized.status != Status.INFEASIBLE)).any():
            raise SolverError(
                f"Perfect foresight found no dispatch for {chunk.time[failed.cpu().numpy()][0]}, so it has "
                "no regret. Look for extreme numbers in its input, or use tail_of='cost'."
            )
        least.append(realized.cost)
    return replace(hours, floor=torch.cat(least))


def warn_of_skipped(count: int) -> None:
    if count:
        warn(
            f"Learning went on without {count:,} solves that found no dispatch. "
            "If hours are infeasible, a shed_price in the study lets them count."
        )
