"""The limits that a backend adds only once they are broken: on lines, on lines after an outage, and on ramps.

Each has a key, which is 1 plus its position in this list, with every part flattened over the periods: the
intact branches, the branches after the first outage, after the second and so on, then the generators' ramps.
The key 0 fills up a list.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.backends.problem import ROUNDING, Problem, Rule, of_members

# A member adds at most this many limits for each period at once, or as many as it has: relieving the worst
# overloads removes most of the others.
NEW_LIMITS = 32
# Along with broken limits come those within this share of their bound, which are likely to break next.
NEAR = 0.04


def _first_keys(problem: Problem) -> tuple[int, int]:
    """Those of the outages and of the ramps."""
    host = problem.horizon.network.host
    lines = problem.horizon.periods * host.branch_count
    return 1 + lines, 1 + lines * (1 + len(host.lost))


def line_keys(problem: Problem) -> Tensor:
    """Of the intact branches that have a limit for some member."""
    assert problem.reading_min is not None and problem.reading_max is not None
    return (problem.reading_min.isfinite() | problem.reading_max.isfinite()).any(0).nonzero()[:, 0] + 1


def ramp_keys(problem: Problem) -> Tensor:
    """Of the ramps that have a limit for some member."""
    if problem.ramp_min is None or problem.ramp_max is None:
        return problem.tail.new_zeros(0, dtype=torch.int64)
    return (problem.ramp_min.isfinite() | problem.ramp_max.isfinite()).any(0).nonzero()[:, 0] + _first_keys(
        problem
    )[1]


def flow_count(problem: Problem, keys: Tensor) -> Tensor:
    """How many of ``keys`` [..., limits] limit a flow."""
    return ((keys > 0) & (keys < _first_keys(problem)[1])).sum(-1)


def decode(problem: Problem, keys: Tensor) -> tuple[Tensor, Tensor]:
    """For each key, its branch's position over the periods, and its outage's.

    That outage is -1 for the intact network. It is the number of outages or more for a ramp.
    """
    lines = max(_first_keys(problem)[0] - 1, 1)
    return (keys - 1) % lines, ((keys - 1) // lines - 1).clamp(min=-1)


@dataclass(frozen=True, eq=False)
class Limits:
    """Sorted keys and what they stand for. Positions count over all periods."""

    keys: Tensor
    lines: Tensor  # the intact branches
    limiting: Tensor  # the branches that are limited after an outage
    lost: Tensor  # the branch that is lost in each of those pairs
    factor: Tensor  # the share of its flow that moves
    ramps: Tensor  # the generators

    @classmethod
    def of(cls, problem: Problem, keys: Tensor) -> "Limits":
        network, none = problem.horizon.network, keys[:0]
        if len(keys) == 0 or (problem.outage_limit is None and problem.ramp_max is None):
            return cls(keys, keys - 1, none, none, none.double(), none)
        first_pair, first_ramp = _first_keys(problem)
        lines, pairs, ramps = keys.tensor_split(
            [int((keys < first).sum()) for first in (first_pair, first_ramp)]
        )
        if network.outages is None:
            return cls(keys, lines - 1, none, none, none.double(), ramps - first_ramp)
        limiting, outage = decode(problem, pairs)
        branch = limiting % network.host.branch_count
        lost = limiting - branch + network.outages.lost[outage]
        return cls(
            keys, lines - 1, limiting, lost, network.outages.of_pairs(outage, branch), ramps - first_ramp
        )

    @property
    def flow_count(self) -> int:
        return len(self.lines) + len(self.limiting)

    def bounds(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The lower and the upper [B, limits]."""

        def picked(bound: Tensor | None, positions: Tensor) -> Tensor:
            return (problem.load if bound is None else bound).index_select(1, positions)

        lower, upper = picked(problem.reading_min, self.lines), picked(problem.reading_max, self.lines)
        if len(self.lines) == len(self.keys):
            return lower, upper
        after_outage = picked(problem.outage_limit, self.limiting)
        return (
            torch.cat([lower, -after_outage, picked(problem.ramp_min, self.ramps)], 1),
            torch.cat([upper, after_outage, picked(problem.ramp_max, self.ramps)], 1),
        )

    def weights(self, problem: Problem) -> sparse.csr_array:
        """Each limited flow as a sum of the intact readings [flows, periods * branches]."""
        rows = np.r_[np.arange(self.flow_count), np.arange(len(self.lines), self.flow_count)]
        columns = torch.cat([self.lines, self.limiting, self.lost]).cpu().numpy()
        values = np.r_[np.ones(self.flow_count), self.factor.cpu().numpy()]
        return sparse.csr_array(
            (values, (rows, columns)), shape=(self.flow_count, _first_keys(problem)[0] - 1)
        )


class Loading(NamedTuple):
    """One kind of limit, each field [n, periods * elements]. Of a branch's outages only the worst counts."""

    value: Tensor  # MW
    excess: Tensor  # MW beyond the nearer bound; negative within it
    first_key: Tensor | int  # plus an element's position gives its key


def loadings(problem: Problem, members: Tensor, sources: Tensor) -> dict[Rule, Loading]:
    """How these members' ``sources`` [n, sources] stand to each kind of limit that the problem has."""
    horizon, network, count = problem.horizon, problem.horizon.network, len(members)
    by_period, found = horizon.by_period(sources), dict[Rule, Loading]()
    first_pair, first_ramp = _first_keys(problem)

    def between(value: Tensor, lower: Tensor, upper: Tensor, first_key: int) -> Loading:
        excess = torch.maximum(value - of_members(upper, members), of_members(lower, members) - value)
        return Loading(value, excess, first_key)

    if problem.reading_min is not None and problem.reading_max is not None and network.host.branch_count:
        _, reading = network.power_flow(by_period, horizon.stacked(of_members(problem.load, members)))
        found["lines"] = between(reading.reshape(count, -1), problem.reading_min, problem.reading_max, 1)
        if problem.outage_limit is not None and network.outages is not None:
            size, cause = (part.reshape(count, -1) for part in network.outages.worst(reading))
            excess = size - of_members(problem.outage_limit, members)
            found["outages"] = Loading(size, excess, first_pair + cause * (first_pair - 1))
    if problem.ramp_min is not None and problem.ramp_max is not None:
        output = network.element_output(by_period[:, : network.host.unit_count])
        output = output[:, network.host.elements.kinds.generators].unflatten(0, (count, -1))
        rise = output.diff(dim=1, prepend=torch.zeros_like(output[:, :1])).flatten(1)
        found["ramps"] = between(rise, problem.ramp_min, problem.ramp_max, first_ramp)
    return found


def with_broken(
    problem: Problem, members: Tensor, watched: Tensor, sources: Tensor
) -> tuple[Tensor, Tensor | None]:
    """``watched`` [n, limits] with the worst broken ones added, and how many [n] were broken, if any."""
    found, power = loadings(problem, members, sources), problem.scales.power
    if not any(kind.excess.max().item() > ROUNDING * power for kind in found.values()):
        return watched, None
    keys, severity, urgency = (
        torch.cat(parts, 1)
        for parts in zip(*(_candidates(problem, *kind) for kind in found.items()), strict=True)
    )
    if watched.shape[1]:
        known = watched.sort(1).values
        is_known = known.gather(1, torch.searchsorted(known, keys).clamp_(max=known.shape[1] - 1)) == keys
        severity, urgency = (part.masked_fill(is_known, -torch.inf) for part in (severity, urgency))
    broken = (severity > 0).sum(1)
    allowed = (watched > 0).sum(1).clamp(min=NEW_LIMITS * problem.horizon.periods)
    added = (urgency > -NEAR).sum(1).minimum(allowed) * (broken > 0)
    if (most := int(added.max())) == 0:
        return watched, None
    worst = keys.gather(1, urgency.topk(most).indices)
    return torch.cat([watched, worst * (torch.arange(most, device=keys.device) < added[:, None])], 1), broken


def _candidates(problem: Problem, rule: Rule, loading: Loading) -> tuple[Tensor, Tensor, Tensor]:
    """Each limit's key, the share by which it is broken, and its claim to be watched."""
    value, excess, first_key = loading
    keys = (torch.arange(value.shape[1], device=value.device) + first_key).expand_as(value)
    severity = (excess - ROUNDING * problem.scales.power) / (value.abs() + 1e-3 * problem.scales.power)
    if rule != "ramps":
        return keys, severity, severity
    # Holding one ramp back breaks the next, so a generator's ramps would come in one round after another.
    by_period = severity.unflatten(1, (problem.horizon.periods, -1))
    worst = by_period.amax(1, keepdim=True)
    return keys, severity, torch.where((worst > 0) & by_period.isfinite(), worst, by_period).flatten(1)
