"""Learning's one way to a study's layers: planning a batch, and settling the plan."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.checks.kinks import positive_part
from diffopf.checks.warning import warn
from diffopf.errors import InfeasibleError, SolverError
from diffopf.grid.model import Ints
from diffopf.grid.outages import choose_outages
from diffopf.layer.base import Layer
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.standalone import warn_of_idle_storage
from diffopf.learn.data.batches import Batch, Horizons, Hours, by_day
from diffopf.learn.data.inputs import warn_of_unused_prices
from diffopf.study import Study
from diffopf.study.horizon import Span
from diffopf.study.model import calendar_of, over_hours
from diffopf.study.setup import Setup

# A policy's arguments of the layer's call. A tensor with any axis has the hours first, also within days.
# Where p_min and p_max are among them, they hold headroom back from the true limits.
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

    @property
    def ok(self) -> Tensor:
        return self.status == Status.OPTIMAL


def warn_of_unused_keys(study: Study, days: bool) -> None:
    """Of what the study gives that dispatches of past hours leave out."""
    warn_of_unused_prices(study)
    if not days:
        warn_of_idle_storage(study.grid, "--days, or days=True, uses it")


class Dispatcher:
    """``smoothing`` may be set between calls."""

    def __init__(self, study: Study, smoothing: float = 0.0, on_failure: str = "raise") -> None:
        self.study, self.smoothing, self.on_failure = study, smoothing, on_failure
        self.outages = None if study.outages is None else choose_outages(study.grid, study.outages)
        self._layers: dict[tuple[bool, str], Layer] = {}
        self._real_time = None if study.redispatch is None else study.redispatch_layer(on_failure=on_failure)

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
        """Call the layer. A member gives up its headroom rather than have no plan, or shed load for it."""
        if "p_max" not in settings:
            return self._solve(batch, scenarios, settings, self.on_failure)
        limits, out = batch.limits(self.study.grid), self._solve(batch, scenarios, settings, "status")
        is_stuck = ~out.ok | (out.shed.flatten(out.ok.ndim).sum(-1) > _SHED_NOISE)
        if is_stuck.any():
            is_stuck = is_stuck.reshape(is_stuck.shape + (1,) * (out.generation.ndim - is_stuck.ndim))
            released = {name: torch.where(is_stuck, limit, settings[name]) for name, limit in limits.items()}
            out = self._solve(batch, scenarios, {**settings, **released}, self.on_failure)
        # Whatever settles the plan reads these, and real time may use what was held back.
        true = {name: limit.expand_as(out.generation) for name, limit in limits.items()}
        return replace(out, inputs={**out.inputs, **true})

    def _solve(self, batch: Batch, scenarios: Tensor, settings: Settings, on_failure: str) -> Dispatch:
        key = isinstance(batch, Horizons), on_failure
        if (layer := self._layers.get(key)) is None:
            span = Span.hour()
            if isinstance(batch, Horizons):
                span = calendar_of(self.study).joined(batch.starts[:1])
            layer = Setup.of(self.study).layer(span, outages=self.outages, on_failure=on_failure)
            self._layers[key] = layer
        if layer.smoothing != self.smoothing:
            layer.smoothing = self.smoothing
        with _naming_failures(batch, "dispatch"):
            return layer(scenarios, **{**batch.arguments, **settings})

    def _settle(self, batch: Batch, out: Dispatch) -> Realized:
        status, shed = out.status, out.shed.sum(-1)
        moved, curtailed = torch.zeros_like(shed), positive_part(batch.actual - out.wind).sum(-1)
        if self._real_time is None:
            # The call's price may be a policy's own, which no one pays.
            is_fitted = batch.price is None and "price" in out.inputs
            cost = out.realized_cost(batch.actual, self.study.farms.price if is_fitted else batch.price)
        else:
            with _naming_failures(batch, "redispatch"):
                real = self._real_time(out, batch.actual)
            cost, status, shed = real.objective, torch.where(out.ok, real.status, status), real.shed.sum(-1)
            moved, curtailed = (real.up + real.down).sum(-1), (batch.actual - real.wind).sum(-1)
        if out.period_hours is not None:
            cost, status = (cost / sum(out.period_hours))[..., None].expand_as(shed), status[..., None]
        energy = out.wind[..., :0] if out.energy is None else out.energy
        return Realized(
            cost - batch.floor, status.expand_as(cost), out.wind, out.lmp, energy, curtailed, moved, shed
        )


def foresight(study: Study, on_failure: str = "raise") -> Dispatcher:
    """The dispatcher of perfect foresight, whose cost is what regret is counted from."""
    if study.redispatch is not None:  # it plans the shedding that real time would need
        study = replace(study, shed_price=study.redispatch.shed_price)
    return Dispatcher(study, 0.0, on_failure)


def foresee(study: Study, hours: Hours) -> tuple[Tensor, Settings]:
    """With the truth as its one scenario and these settings, the layer minimizes the realized cost itself."""
    # Under redispatch, no shortfall can be bought at the farms' prices.
    bound = {} if study.redispatch is None else {"capacity": hours.actual}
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
