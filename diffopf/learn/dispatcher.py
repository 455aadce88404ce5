"""Learning's one way to the layer: making it for a study, calling it on a batch, and settling the result."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.errors import DiffopfWarning, InfeasibleError, SolverError
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.result import Dispatch
from diffopf.learn.data.batches import Batch, Hours
from diffopf.study import Study

# With the truth as its one scenario and these options, the layer minimizes the realized cost itself.
_CERTAIN = {"mu": 1.0, "beta": 0.0}


def system_of(study: Study) -> dict[str, Any]:
    """What the study's layer is made from. All of it counts in a run's fingerprint."""
    return {"grid": study.grid, "farms": study.farms, "shed_price": study.shed_price}


class Dispatcher:
    def __init__(self, study: Study, smoothing: float = 0.0, on_failure: str = "raise") -> None:
        self.layer = DispatchLayer(**system_of(study), smoothing=smoothing, on_failure=on_failure)

    def solve(self, batch: Batch, scenarios: Tensor, options: Mapping[str, Tensor | float]) -> Dispatch:
        """Call the layer with the risk settings ``options``. A failure names its hour."""
        try:
            return self.layer(scenarios, **batch.arguments, **options)
        except (InfeasibleError, SolverError) as error:
            if error.index and (name := batch.name_of(error.index)):
                error.args = (f"{name} has no dispatch: {error.cause}",)
            raise

    def foresee(self, hours: Hours) -> Dispatch:
        """Perfect foresight, whose cost is what regret is counted from."""
        return self.solve(hours, hours.actual[:, None], _CERTAIN)

    def settle(self, batch: Batch, out: Dispatch) -> Tensor:
        """The realized cost in $/h above the batch's floor."""
        return out.realized_cost(batch.actual, batch.price) - batch.floor


def measured(study: Study, hours: Hours, measure: str) -> Hours:
    """``hours`` with the floor that turns their realized cost into ``measure``, "cost" or "regret"."""
    if measure == "cost":
        return hours
    dispatcher, least = Dispatcher(study, on_failure="status"), []
    for chunk in hours.chunks():
        out = dispatcher.foresee(chunk)
        # An infeasible hour is so for every policy, and is left out where that policy is solved.
        if (failed := ~out.ok & (out.status != Status.INFEASIBLE)).any():
            raise SolverError(
                f"Perfect foresight found no dispatch for {chunk.time[failed.numpy()][0]}, so it has no "
                "regret. Look for extreme numbers in its input, or use tail_of='cost'."
            )
        least.append(dispatcher.settle(chunk, out))
    return replace(hours, floor=torch.cat(least))


def warn_of_skipped(count: int) -> None:
    if count:
        warnings.warn(
            f"Learning went on without {count:,} solves that found no dispatch. "
            "If hours are infeasible, a shed_price in the study lets them count.",
            DiffopfWarning,
            stacklevel=4,
        )
