"""Redispatch in real time as a torch module."""

import copy
from typing import Any, Literal

import torch
from torch import Tensor

from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.checks import numbers
from diffopf.checks.numbers import Numbers
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Grid
from diffopf.layer.base import Outages
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.parameters import OPTIONS, REAL_TIME
from diffopf.layer.real_time.redispatcher import RealTime, Redispatcher
from diffopf.layer.results.dispatch import Dispatch
from diffopf.wind.farms import WindFarms

PICKLE_VERSION = 3  # it adds reach="reserves"


class RedispatchLayer(torch.nn.Module):
    """The cheapest way from a plan to the actual wind and load. Gradients pass back through the plan.

    Args:
        grid: the plan's grid. The layer keeps a copy.
        farms: the plan's farms. Their shortfall prices and capacities play no part.
        backend: as for ``DispatchLayer``.
        reach: the MW that a generator can move either way from its plan; one number, or one for each.
            "reserves" holds it to the upward and downward reserve that the plan has bought from it.
        up_premium: $/MWh on each MW moved up, on top of its cost; likewise.
        down_premium: $/MWh on each MW moved down; likewise.
        shed_price: $/MWh on load shed, and on surplus that cannot be avoided.
        outages: as for ``DispatchLayer``. Without them only the normal limits hold, whatever the plan kept.
        on_failure: "raise" or "status", should a solve fail. A plan's own failed members never raise.
        host_limit: as for ``DispatchLayer``.
        fused: likewise.
    """

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms | None = None,
        backend: str = "auto",
        *,
        reach: Numbers | Literal["reserves"],
        up_premium: Numbers = 0.0,
        down_premium: Numbers = 0.0,
        shed_price: float = 1000.0,
        outages: Outages = None,
        on_failure: str = "raise",
        host_limit: float = HOST_LIMIT,
        fused: bool = False,
    ) -> None:
        super().__init__()
        if shed_price is None:
            raise InputError(
                f"shed_price must be a number, {OPTIONS['shed_price'].range}: real time needs one."
            )
        # The options that a plan's layer has too are checked by making one.
        placement: dict[str, Any] = {"host_limit": host_limit, "fused": fused}
        checked = DispatchLayer(
            grid, farms, backend, shed_price=shed_price, outages=outages, on_failure=on_failure, **placement
        )
        given = {"reach": reach, "up_premium": up_premium, "down_premium": down_premium}
        self._options: dict[str, Any] = {
            "grid": checked.grid,
            "farms": copy.deepcopy(farms),
            "backend": backend,
            **{name: for_each_generator(name, value, grid) for name, value in given.items()},
            "shed_price": float(shed_price),
            "outages": checked.outages,
            "on_failure": on_failure,
            **placement,
        }
        self._solver = Redispatcher(**self._options)

    @property
    def grid(self) -> Grid:
        """A read-only copy, taken when the layer was made."""
        return self._solver.system.grid

    @property
    def farms(self) -> WindFarms | None:
        return self._solver.system.farms

    @property
    def backend(self) -> str:
        return self._options["backend"]

    def forward(
        self, plan: Dispatch, actual: Numbers | None = None, **quantities: Numbers | None
    ) -> RealTime:
        """Redispatch ``plan`` for the ``actual`` wind in MW: [..., K], or [..., T, K] over several periods.

        ``quantities`` are the grid's own, such as ``load`` or ``p_max``, and default to those of the plan's
        call. All are differentiable, and their leading axes broadcast against the plan's batch.
        """
        return self._solver.solve(plan, actual, quantities)

    def extra_repr(self) -> str:
        return f"{self.grid.name!r}, {len(self.farms or ())} farms, backend={self.backend!r}"

    def __getstate__(self) -> dict[str, Any]:
        """The options stand for all that is derived from them, so that internals can change."""
        state = {name: value for name, value in super().__getstate__().items() if name != "_solver"}
        return state | {"_version_of_pickle": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("_version_of_pickle")) > PICKLE_VERSION:
            raise InputError(
                f"This layer was pickled in format {version}, by a newer diffopf. Upgrade diffopf."
            )
        super().__setstate__(state)
        self._solver = Redispatcher(**self._options)


def for_each_generator(name: str, value: Numbers, grid: Grid) -> Floats | str:
    if name == "reach" and isinstance(value, str):
        if value != "reserves":
            raise InputError(f'reach must be MW or "reserves", but is {value!r}.')
        return value
    if isinstance(value, Tensor) and value.requires_grad:
        raise InputError(f"{name} requires grad, but is a constant of the layer. Detach it.")
    return numbers.one_for_each(name, value, len(grid.generators.bus), "generator", REAL_TIME[name].range)
