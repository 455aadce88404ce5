"""The result of a plan that foresees real time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffopf.checks.numbers import Numbers
from diffopf.errors import InputError
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.layer.results.dispatch import Dispatch


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoStageDispatch(Dispatch):
    """A ``Dispatch`` whose ``var``, ``cvar`` and ``objective`` measure the whole cost after redispatch."""

    scenario_cost: Tensor  # [..., S] $/h of each scenario's cheapest redispatch, without the reserves' cost
    real_time: RedispatchLayer  # that the plan foresaw

    def realized_cost(
        self, actual: Numbers | None = None, price: Numbers | None = None, **quantities: Numbers | None
    ) -> Tensor:
        """The cost in $/h of the reserves and of the cheapest redispatch for the wind ``actual`` [..., K].

        ``quantities`` are as for ``RedispatchLayer``, such as the actual ``load``.
        """
        if price is not None:
            raise InputError("A two-stage plan is settled by redispatch, so no price applies. Leave it out.")
        return self.real_time(self, actual, **quantities).objective

    def shortfall_cost(self, actual: Numbers | None = None, price: Numbers | None = None) -> Tensor:
        """What ``realized_cost`` adds to the plan's own cost. It is negative if more wind saves fuel."""
        planned = self._settlement.committed_cost.to(self.wind.dtype)
        return self.realized_cost(actual, price) - torch.where(self.ok, planned, 0.0)
