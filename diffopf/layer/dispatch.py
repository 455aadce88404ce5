"""Risk-aware dispatch of one period as a torch module."""

from collections.abc import Mapping

from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.checks.numbers import Numbers
from diffopf.grid.model import Grid
from diffopf.grid.reserves import Reserves
from diffopf.layer.base import Constraints, Layer, Outages
from diffopf.layer.results.dispatch import Dispatch
from diffopf.wind.farms import WindFarms


class DispatchLayer(Layer):
    """DC optimal power flow that commits wind and prices its shortfall by CVaR.

    The layer has no parameters or buffers. It computes in float64 on its inputs' device.

    Args:
        grid: from ``load_grid``. The layer keeps a copy, so later edits do not reach it.
        farms: the wind farms on it. Without any, the layer is a plain differentiable DC-OPF.
        backend: "auto" (compiled on the CPU, and on a GPU as ``host_limit`` says), "torch" or "cvxpy".
        smoothing: the width in MW over which the shortfall's kinks are rounded. The exact dispatch is a
            staircase in the risk settings and prices, so learning those needs some.
        shed_price: if given, load may be shed at this price in $/MWh.
        on_failure: "raise", or "status" to return unsolved members as zeros without gradient.
        constraints: a function from the CVXPY expressions ``generation``, ``wind`` and ``flow`` (passed in
            that order) to a list of further constraints, or to a ``cp.Problem`` that also has a cost.
        outages: "all" or a boolean mask [branches]. The dispatch stays within the limits after any one of
            these branches is lost. "all" leaves out, with a warning, those whose loss splits an island.
        host_limit: with "auto" on a GPU, working sets go to the compiled CPU kernels while they hold at most
            this many inequalities over the batch. Larger ones are solved as by "torch".
        fused: run the Newton steps of "torch" under ``torch.compile``, which launches fewer kernels.
        reserves: the zones and offers of spinning reserve, which is then bought together with energy.
    """

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms | None = None,
        backend: str = "auto",
        smoothing: float = 0.0,
        *,
        shed_price: float | None = None,
        on_failure: str = "raise",
        constraints: Constraints | None = None,
        outages: Outages = None,
        host_limit: float = HOST_LIMIT,
        fused: bool = False,
        reserves: Reserves | None = None,
    ) -> None:
        options = shed_price, on_failure, constraints, outages, host_limit, fused, reserves
        super().__init__(grid, farms, backend, smoothing, *options)

    def forward(
        self,
        scenarios: Numbers | None = None,
        *,
        mu: Numbers | None = None,
        beta: Numbers = 0.95,
        budget: Numbers | None = None,
        load: Numbers | None = None,
        price: Numbers | None = None,
        mean_weight: Numbers = 0.0,
        probability: Numbers | None = None,
        scenario_price: Numbers | None = None,
        tier_price: Numbers | None = None,
        parameters: Mapping[str, Numbers] | None = None,
        **quantities: Numbers | None,
    ) -> Dispatch:
        """Dispatch a batch under ``scenarios`` [..., S, K] in MW.

        Every argument is differentiable, and leading axes broadcast. ``quantities`` are the grid's own, such
        as ``p_max``, ``linear_cost`` or ``line_limit``. The manual's table of arguments lists them all.
        ``parameters`` gives the ``cp.Parameter``s in ``constraints`` their values, by name.
        """
        risk = {"mu": mu, "beta": beta, "budget": budget, "mean_weight": mean_weight}
        wind = {"scenarios": scenarios, "probability": probability}
        prices = {"price": price, "scenario_price": scenario_price, "tier_price": tier_price}
        return self._dispatch(wind | risk | prices | {"load": load, "parameters": parameters} | quantities)
