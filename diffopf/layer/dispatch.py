"""Risk-aware dispatch as a torch module."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from numbers import Real
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.backend import NativeBackend
from diffopf.backends.problem import Problem, Solution, Status
from diffopf.errors import InputError
from diffopf.grid.model import Grid, Ints
from diffopf.grid.network import Network
from diffopf.layer import failures
from diffopf.layer.arguments import MAX_FARMS, Arguments, check_arguments
from diffopf.layer.readout import compute_outputs, measure_risk
from diffopf.layer.result import Dispatch, Settlement
from diffopf.layer.transforms import transformable
from diffopf.wind.farms import WindFarms


class Backend(Protocol):
    def solve(self, problem: Problem) -> Solution: ...

    def exact(self) -> "Backend": ...

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> Tensor: ...


class DispatchLayer(torch.nn.Module):
    """DC optimal power flow that commits wind and prices its shortfall by CVaR.

    The layer has no parameters or buffers. It computes in float64 on its inputs' device.

    Args:
        grid: from ``load_grid``.
        farms: the wind farms on it.
        backend: "auto" (compiled on the CPU, "torch" elsewhere), "torch" or "cvxpy".
        smoothing: the width in MW over which the shortfall's kinks are rounded. The exact dispatch is a
            staircase in most inputs, so learning needs some: about 3% of a farm's capacity.
        shed_price: if given, load may be shed at this price in $/MWh.
        on_failure: "raise", or "status" to return unsolved members as zeros without gradient.
        constraints: with "cvxpy", a function from the CVXPY expressions ``generation``, ``wind`` and ``flow``
            (passed in that order) to a list of further convex constraints.
    """

    _smoothing: float
    _backend: Backend

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms,
        backend: str = "auto",
        smoothing: float = 0.0,
        *,
        shed_price: float | None = None,
        on_failure: str = "raise",
        constraints: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, but is a {type(grid).__name__}. Make one with load_grid.")
        if not isinstance(farms, WindFarms):
            raise InputError(f"farms must be a WindFarms, but is a {type(farms).__name__}.")
        if on_failure not in ("raise", "status"):
            raise InputError(f"on_failure must be 'raise' or 'status', but is {on_failure!r}.")
        if not (shed_price is None or (isinstance(shed_price, Real) and 0 < shed_price < math.inf)):
            raise InputError(
                f"shed_price must be None or a finite price > 0 in $/MWh, but is {shed_price!r}."
            )
        self._grid, self._farms, self._on_failure = grid, farms, on_failure
        self._network = Network(
            grid, _farm_rows(grid, farms), None if shed_price is None else float(shed_price)
        )
        self._backend_name, self._constraints = backend, constraints
        self.smoothing = smoothing

    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def farms(self) -> WindFarms:
        return self._farms

    @property
    def backend(self) -> str:
        return self._backend_name

    @property
    def smoothing(self) -> float:
        """May be set between calls, to anneal it or to evaluate with 0."""
        return self._smoothing

    @smoothing.setter
    def smoothing(self, width: float) -> None:
        if not (isinstance(width, Real) and 0 <= width < math.inf):
            raise InputError(f"smoothing must be a finite number of MW >= 0, but is {width!r}.")
        self._backend = _make_backend(self._backend_name, self._network, float(width), self._constraints)
        self._smoothing = float(width)

    @transformable
    def forward(
        self,
        scenarios: Any,
        *,
        mu: Any = None,
        beta: Any = 0.95,
        budget: Any = None,
        load: Any = None,
        price: Any = None,
        mean_weight: Any = 0.0,
        probability: Any = None,
        scenario_price: Any = None,
        tier_price: Any = None,
    ) -> Dispatch:
        """Dispatch a batch. Every argument is differentiable, and leading axes broadcast.

        Args:
            scenarios: [..., S, K] MW that the farms might deliver.
            mu: [...] the weight on risk, > 0. It is 1 unless a budget is given.
            beta: [...] the CVaR's level, in [0, 1).
            budget: [...] $/h; bound the risk instead of weighting it.
            load: [..., buses] MW, instead of the grid's.
            price: [..., K] $/MWh, instead of the farms' first-tier price. Deeper tiers keep their steps.
            mean_weight: [...] in [0, 1]; risk = (1 - mean_weight) CVaR + mean_weight E[shortfall cost].
            probability: [..., S] of the scenarios; equal by default.
            scenario_price: [..., S, K] $/MWh, a first-tier price for each scenario.
            tier_price: [..., K, T] $/MWh, instead of the farms' tier prices.
        """
        given = {
            "scenarios": scenarios,
            "mu": mu,
            "beta": beta,
            "budget": budget,
            "load": load,
            "price": price,
            "mean_weight": mean_weight,
            "probability": probability,
            "scenario_price": scenario_price,
            "tier_price": tier_price,
        }
        return self._dispatch(check_arguments(self.grid, self.farms, given))

    def _dispatch(self, arguments: Arguments) -> Dispatch:
        # Without a graph to build, torch's bookkeeping would take a sixth of a small call's time.
        graphless = isinstance(self._backend, NativeBackend) and not arguments.need_graph()
        with torch.inference_mode() if graphless else nullcontext():
            fields = self._solve_pieces(arguments)
        fields = {name: _with_batch_axes(value, arguments.batch) for name, value in fields.items()}
        settlement = Settlement(
            wind=fields["wind"],
            committed_cost=fields["generation_cost"] + fields["shed_cost"],
            price=None if arguments.priced_by_scenario else arguments.tensors["price"][..., 0, :],
            surcharge=arguments.tensors["surcharge"],
            depth=arguments.tensors["depth"],
        )
        if arguments.dtype != torch.float64:
            fields |= {
                name: value.to(arguments.dtype) for name, value in fields.items() if value.is_floating_point()
            }
        return Dispatch(**fields, grid=self.grid, farms=self.farms, _settlement=settlement)

    def _solve_pieces(self, arguments: Arguments) -> dict[str, Tensor]:
        pieces, solved = [], 0
        for problem in arguments.problems(self._network):
            pieces.append(self._solve_piece(problem, arguments, solved))
            solved += problem.tail.shape[0]
        if len(pieces) == 1:
            return pieces[0]
        return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}

    def _solve_piece(self, problem: Problem, arguments: Arguments, offset: int) -> dict[str, Tensor]:
        solution = self._backend.solve(problem) if problem.tail.shape[0] else _no_solution(problem)
        status = failures.with_unchecked_constraints(problem, solution.status)
        outputs = compute_outputs(problem, solution, arguments.rounding, self._backend.rank_scenarios)
        if status.any():
            status = self._explain_failures(problem, status, arguments, offset)
            ok = status == Status.OPTIMAL
            outputs = {
                name: torch.where(ok.reshape(-1, *[1] * (value.ndim - 1)), value, 0.0)
                for name, value in outputs.items()
            }
        return {**outputs, "status": status, "iterations": solution.iterations}

    def _explain_failures(
        self, problem: Problem, status: Tensor, arguments: Arguments, offset: int
    ) -> Tensor:
        exact = self._backend.exact()

        def solve_exactly(other: Problem) -> tuple[Solution, Tensor]:
            solution = exact.solve(other)
            wind = solution.sources[:, self._network.unit_count :]
            return solution, measure_risk(other, wind, arguments.rounding, exact.rank_scenarios)[2]

        codes = status.tolist()
        for member in np.flatnonzero(codes).tolist():
            finding = failures.diagnose(self.grid, problem, member, Status(codes[member]), solve_exactly)
            if self._on_failure == "raise":
                index = tuple(int(at) for at in np.unravel_index(offset + member, arguments.batch))
                raise failures.error_for(index, *finding)
            codes[member] = finding[0].value
        return status.new_tensor(codes)

    def extra_repr(self) -> str:
        solver = f"backend={self.backend!r}, smoothing={self.smoothing}"
        return f"{self.grid.name!r}, {len(self.farms)} farms, {solver}"


def _with_batch_axes(flat: Tensor, batch: tuple[int, ...]) -> Tensor:
    """A copy, which is an ordinary tensor even if ``flat`` was made in inference mode."""
    if not batch:
        return torch.squeeze_copy(flat, 0)
    return (flat if len(batch) == 1 else flat.unflatten(0, batch)).clone()


def _make_backend(
    name: str, network: Network, smoothing: float, constraints: Callable[..., Any] | None
) -> Backend:
    if not (constraints is None or callable(constraints)):
        raise InputError(
            "constraints must be a function (generation, wind, flow) -> list of CVXPY constraints."
        )
    if name == "cvxpy":
        if smoothing:
            raise InputError("smoothing is not available with backend='cvxpy'. Use 'auto' or 'torch'.")
        from diffopf.backends.cvxpy.backend import CvxpyBackend

        return CvxpyBackend(network, constraints)
    if name not in ("auto", "torch"):
        raise InputError(f"backend must be 'auto', 'torch' or 'cvxpy', but is {name!r}.")
    if constraints is not None:
        raise InputError("constraints are CVXPY constraints. Use them with backend='cvxpy'.")
    return NativeBackend(smoothing, compiled=name == "auto")


def _farm_rows(grid: Grid, farms: WindFarms) -> Ints:
    if len(farms) > MAX_FARMS:
        raise InputError(f"farms holds {len(farms):,} farms, above the limit of {MAX_FARMS:,}. Merge some.")
    number = grid.buses.number
    row_of = {label: row for row, label in enumerate(number.tolist())}
    for label in farms.bus.tolist():
        if label not in row_of:
            raise InputError(
                f"farms.bus holds {label}, which is no bus of {grid.name!r}. "
                f"Use the case file's own bus numbers, which run from {number.min()} to {number.max()}."
            )
        if not grid.buses.in_service[row_of[label]]:
            raise InputError(f"farms.bus holds {label}, which is out of service. Choose another bus.")
    return np.array([row_of[label] for label in farms.bus.tolist()], dtype=np.int64)


def _no_solution(problem: Problem) -> Solution:
    """An empty batch's solution, tied to the inputs so that backward() runs."""
    host = problem.network.host
    nothing = sum(value.sum() for value in vars(problem).values() if isinstance(value, Tensor)) + problem.tail

    def empty(*shape: int) -> Tensor:
        return nothing[:, None].expand(0, *shape)

    return Solution(
        sources=empty(host.unit_count + host.farm_count),
        bus_price=empty(host.bus_count),
        line_dual=empty(host.branch_count),
        multiplier=nothing,
        status=nothing.detach().to(torch.int8),
        iterations=nothing.detach().long(),
        residuals=empty(3).detach(),
    )
