"""Two-stage dispatch with CVaR as a torch module."""

from dataclasses import replace
from functools import cache
from typing import Any, Literal, cast

import numpy as np

from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.backends.problem import Backend
from diffopf.checks.numbers import Numbers
from diffopf.errors import InputError
from diffopf.grid.model import Grid
from diffopf.grid.reserves import Reserves
from diffopf.layer.base import Layer, Outages, require_grid
from diffopf.layer.call.system import System
from diffopf.layer.redispatch import RedispatchLayer, for_each_generator
from diffopf.layer.two_stage.foreseen import Foreseen
from diffopf.layer.two_stage.planner import Planner
from diffopf.layer.two_stage.result import TwoStageDispatch
from diffopf.wind.farms import WindFarms


class TwoStageLayer(Layer):
    """One period's plan that minimizes the CVaR, or the mean, of its cost after redispatch in each scenario.

    Args:
        grid: from ``load_grid``. The layer keeps a copy.
        farms: the wind farms on it. Their shortfall prices play no part.
        backend: "auto" or "torch".
        reach: as for ``RedispatchLayer``.
        up_premium: likewise.
        down_premium: likewise.
        shed_price: likewise. The plan itself sheds no load.
        reserves: the offers of reserve. A generator then moves no further than the reserve bought from it.
        outages: as for ``DispatchLayer``. They secure the plan; scenarios keep the normal limits.
        on_failure: as for ``DispatchLayer``.
        host_limit: likewise.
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
        reserves: Reserves | None = None,
        outages: Outages = None,
        on_failure: str = "raise",
        host_limit: float = HOST_LIMIT,
        fused: bool = False,
    ) -> None:
        if backend == "cvxpy":
            raise InputError("TwoStageLayer is not available with backend='cvxpy'. Use 'auto' or 'torch'.")
        if isinstance(reach, str) and reach == "reserves" and reserves is None:
            raise InputError('reach is "reserves", but there are none. Pass reserves=Reserves(...).')
        require_grid(grid)
        given = {"reach": reach, "up_premium": up_premium, "down_premium": down_premium}
        moves = {name: for_each_generator(name, value, grid) for name, value in given.items()}
        super().__init__(
            grid,
            farms,
            backend,
            smoothing=0.0,
            shed_price=None,
            constraints=None,
            outages=outages,
            reserves=reserves,
            on_failure=on_failure,
            host_limit=host_limit,
            fused=fused,
            has_two_stages=True,
            real_time=moves | {"shed_price": shed_price},
        )

    @property
    def real_time(self) -> RedispatchLayer:
        """The redispatch that the plan foresees."""
        return cast(Planner, self._solver).real_time

    def forward(
        self,
        scenarios: Numbers | None = None,
        *,
        beta: Numbers = 0.95,
        mean_weight: Numbers = 0.0,
        probability: Numbers | None = None,
        scenario_load: Numbers | None = None,
        scenario_p_max: Numbers | None = None,
        **quantities: Numbers | None,
    ) -> TwoStageDispatch:
        """Plan a batch for ``scenarios`` [..., S, K] of the wind in MW.

        ``scenario_load`` [..., S, buses] and ``scenario_p_max`` [..., S, generators] default to the plan's.
        ``quantities`` are the plan's own, such as ``load``, ``p_max`` or ``on``. Every argument is
        differentiable, and leading axes broadcast.
        """
        risk = {"beta": beta, "mean_weight": mean_weight, "probability": probability}
        uncertain = {"scenarios": scenarios, "scenario_load": scenario_load, "scenario_p_max": scenario_p_max}
        return cast(TwoStageDispatch, self._dispatch({**uncertain, **risk, **quantities}))

    def _make_solver(self, smoothing: float, backend: Backend, search: Backend, raises: bool) -> Planner:
        if smoothing:
            raise InputError("A TwoStageLayer has no smoothing. Leave it at 0.")
        options = {name: self._options[name] for name in ("backend", "on_failure", "host_limit", "fused")}
        real_time = Foreseen(
            self.grid, self.farms, self.reserves is not None, options | self._options["real_time"]
        )

        @cache
        def derived(has_penalties: bool) -> System:
            recourse, hour = replace(real_time.recourse, has_penalties=has_penalties), np.ones(1)
            grid = recourse.grid_with(recourse.network.grid.generators)
            return System(grid, None, outages=self.outages, period_hours=hour, cost_hours=hour)

        return Planner(backend, search, raises, derived, real_time)

    def _make_result(self, **fields: Any) -> TwoStageDispatch:
        return TwoStageDispatch(**fields, real_time=self.real_time)
