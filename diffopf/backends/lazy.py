"""Lazy constraints: the rows that a backend adds only once a solution breaks them."""

import torch
from torch import Tensor

from diffopf.backends.family import Family, Screening
from diffopf.backends.problem import ROUNDING, Problem, of_members
from diffopf.grid.horizon import Operation

# For each lazy family, the positions [n, any] of the rows in each member's solve, filled up with -1.
Watched = dict[str, Tensor]

# A member adds at most this many rows of a family for each period at once, or as many as it has: relieving
# the worst overloads removes most of the others.
NEW_ROWS = 32


def first_watched(problem: Problem) -> Watched:
    nothing = torch.empty(len(problem.tail), 0, dtype=torch.int64, device=problem.tail.device)
    return {family.name: problem.suspects.get(family.name, nothing) for family in problem.lazy}


def with_broken(
    problem: Problem, members: Tensor, watched: Watched, variables: Tensor
) -> tuple[Watched, Tensor | None]:
    """``watched`` with the rows that these members' ``variables`` break worst, and how many [n] they break.

    That count is None if no member breaks any.
    """
    operation = Operation(problem.horizon, variables, of_members(problem.load, members))
    found = {family: family.screen(operation, members) for family in problem.lazy if family.upper.shape[1]}
    if not any(rows.excess.max().item() > ROUNDING * problem.scales.power for rows in found.values()):
        return watched, None
    ranked = {family: _ranked(problem, family, rows, watched[family.name]) for family, rows in found.items()}
    broken = torch.stack([count for _, _, count in ranked.values()]).sum(0)
    grown = dict(watched)
    for family, (position, urgency, _) in ranked.items():
        known = watched[family.name]
        allowed = (known >= 0).sum(1).clamp(min=NEW_ROWS * problem.horizon.periods)
        added = (urgency > -family.margin(problem.horizon)).sum(1).minimum(allowed) * (broken > 0)
        if most := int(added.max()):
            is_spare = torch.arange(most, device=added.device) >= added[:, None]
            worst = position.gather(1, urgency.topk(most).indices).masked_fill_(is_spare, -1)
            grown[family.name] = torch.cat([known, worst], 1)
    return grown, broken if any(grown[name] is not watched[name] for name in grown) else None


def _ranked(
    problem: Problem, family: Family, rows: Screening, known: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each candidate's position and urgency, and how many [n] that are not yet ``known`` are broken."""
    (value, excess, position), power = rows, problem.scales.power
    if position is None:
        position = torch.arange(value.shape[1], device=value.device).expand_as(value)
    severity = (excess - ROUNDING * power) / (value.abs() + 1e-3 * power)
    urgency = family.urgency(problem.horizon, severity)
    if known.shape[1]:
        known = known.sort(1).values
        place = torch.searchsorted(known, position.contiguous()).clamp_(max=known.shape[1] - 1)
        is_known = known.gather(1, place) == position
        severity, urgency = (part.masked_fill(is_known, -torch.inf) for part in (severity, urgency))
    return position, urgency, (severity > 0).sum(1)
