"""Solving ``Situation``s, first without shedding and surplus, which are a third of all variables.

That solution is the true one if no bus's price reaches ``shed_price`` either way. Only the others are
solved again in full.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffopf.backends.problem import Backend, Status, along, over_batch
from diffopf.checks.kinks import at_most
from diffopf.grid.model import Bools
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.offers import Offers
from diffopf.layer.call.solving import Solver
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.real_time.moves import Moves, Situation
from diffopf.layer.real_time.recourse import CLEARLY_BELOW, Recourse, joined

# The first try pays while no more than this share of the members is evidently short or long.
_MOST_HOPELESS = 0.25


class Settled(NamedTuple):
    found: dict[str, Tensor]  # the fields of ``RealTime`` that are no costs
    costs: dict[str, Tensor]  # $/h of each period
    status: Tensor


class _FirstTry(DispatchLayer):
    """It does not look for the cause of a failure."""

    def _make_solver(self, smoothing: float, backend: Backend, search: Backend, raises: bool) -> Solver:
        return Solver(backend, None, raises)


class Settler:
    """Only the generators that ``can_move`` may have any reach. ``options`` are a ``DispatchLayer``'s."""

    def __init__(self, recourse: Recourse, can_move: Bools, options: dict[str, Any]) -> None:
        self._recourse, self._can_move, self._options = recourse, can_move, options

    def settle(self, network: DeviceNetwork, now: Situation) -> Settled:
        if self._options["backend"] == "cvxpy" or _share_out_of_reach(now) > _MOST_HOPELESS:
            found, status = self._solve(network, now, *self._in_full)
        else:
            found, status = self._solve(network, now, *self._without_penalties)
            dearest = found["lmp"].detach().abs().amax(-1)
            is_open = (status != Status.OPTIMAL) | (dearest > CLEARLY_BELOW * self._recourse.shed_price)
            if is_open.any():
                again = self._solve(
                    network, over_batch(lambda part: _where(part, is_open), now), *self._in_full
                )
                found, status = over_batch(lambda old, new: _put(old, is_open, new), (found, status), again)
        return Settled(found, self._costs(network, now, found), status)

    @cached_property
    def _in_full(self) -> tuple[Moves, DispatchLayer]:
        moves = Moves(self._recourse, self._can_move)
        return moves, DispatchLayer(moves.grid, on_failure="status", **self._options)

    @cached_property
    def _without_penalties(self) -> tuple[Moves, DispatchLayer]:
        moves = Moves(replace(self._recourse, has_penalties=False), self._can_move)
        return moves, _FirstTry(moves.grid, on_failure="status", **self._options)

    def _solve(
        self, network: DeviceNetwork, now: Situation, moves: Moves, layer: DispatchLayer
    ) -> tuple[dict[str, Tensor], Tensor]:
        base, arguments = moves.arguments(network, now)
        solved = layer(**arguments)
        found = moves.outcome(network, now, base, solved.generation)
        found |= {name: getattr(solved, name) for name in ("flow", "dc_flow", "line_price", "angle_price")}
        # More load can always be shed, however dear an injection at its bus is.
        found["lmp"] = torch.where(now.load >= 0, at_most(solved.lmp, self._recourse.shed_price), solved.lmp)
        return found, solved.status

    def _costs(self, network: DeviceNetwork, now: Situation, found: dict[str, Tensor]) -> dict[str, Tensor]:
        """From the true curves, without the solver's tie-breaks."""
        recourse, count = self._recourse, network.host.generator_count
        offers = (joined(part, own[count:]) for part, own in zip(now.offers, network.offers, strict=True))
        output = joined(found["generation"], found["dc_flow"])
        up, down = map(network.placed, (recourse.up_premium, recourse.down_premium))
        return {
            "generation_cost": network.element_cost(output, Offers(*offers), now.on).sum(-1),
            "premium_cost": found["up"] @ up + found["down"] @ down,
            "shed_cost": recourse.shed_price * (found["shed"] + found["surplus"]).sum(-1),
        }


@torch.no_grad()
def _share_out_of_reach(now: Situation) -> float:
    """Of the members whose load the generators cannot follow, even without a network."""
    demand, (p_min, p_max, _, _) = now.load.sum(-1) + now.stored.sum(-1), now.offers
    least, most = (
        (now.generation + reach).clamp(p_min, p_max).sum(-1) for reach in (-now.down_reach, now.up_reach)
    )
    return float(((least > demand) | (most + now.actual.sum(-1) < demand)).double().mean())


def _where(values: Tensor, chosen: Tensor) -> Tensor:
    """``values`` [..., n] of the ``chosen`` members [...], as [members, n]."""
    return values if values.ndim == 1 else values.expand(*chosen.shape, -1)[chosen]


def _put(values: Tensor, chosen: Tensor, new: Tensor) -> Tensor:
    return values.masked_scatter(along(chosen, values), new)
