"""The layer's risk settings as a module: constants, or a small network that moves them hour by hour."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from diffopf.errors import InputError
from diffopf.layer.parameters import RISK, conflict, overridden
from diffopf.learn.arguments import require_choice, require_within
from diffopf.learn.data.batches import Hours
from diffopf.learn.policies.forecasters import Scaler

TUNABLE = ("mu", "beta")
_DEFAULTS = {name: setting.default for name, setting in RISK.items() if not isinstance(setting.default, str)}
# Limits on log(mu) and logit(beta) that keep the solver's problem well scaled, whatever a step does.
_LOG_MU_LIMIT, _LOGIT_BETA_LIMIT = 7.0, 9.0
# A sigmoid is too flat near its ends for a gradient to move a start there.
_LOGIT_START_LIMIT = 4.6
_WIDTH = 16


def merged(*changes: Mapping[str, float]) -> dict[str, float]:
    """The defaults with each of ``changes`` in turn. A later mu replaces a budget, and the reverse."""
    options = _DEFAULTS
    for change in changes:
        if not isinstance(change, Mapping):
            raise InputError(f"options must be a dict such as {{'beta': 0.9}}, but is {change!r:.60}.")
        if clash := conflict(change):
            raise InputError(clash)
        for name, value in change.items():
            require_choice("A risk setting", name, RISK)
            require_within(RISK[name].range, RISK[name].remedy, **{name: value})
        options = overridden(options, dict(change))
    return {name: float(options[name]) for name in RISK if name in options}


@dataclass(frozen=True)
class Gain:
    """What tuning achieved, in $/h on the held-out cases."""

    start: dict[str, float]
    start_cost: float
    cost: float


class RiskSettings(nn.Module):
    """``options``, of which the ``free`` ones (mu, beta) are parameters.

    They are held as log(mu) and logit(beta), so that any value is in range. With ``context_count`` inputs,
    a network adds an offset for each hour; it starts at zero.
    """

    gain: Gain | None = None  # on settings that ``tune`` has just returned

    def __init__(
        self, options: Mapping[str, float], free: Sequence[str] = (), context_count: int = 0
    ) -> None:
        super().__init__()
        self.fixed, self.free, self.context_count = dict(options), tuple(free), context_count
        start = [_unbounded(name, options[name]) for name in self.free]
        self.level = nn.Parameter(torch.tensor(start, dtype=torch.float64), requires_grad=False)
        self.offset = None
        if context_count:
            last = nn.Linear(_WIDTH, len(self.free), bias=False)
            nn.init.zeros_(last.weight)
            self.scaler = Scaler(context_count)
            self.offset = nn.Sequential(nn.Linear(context_count, _WIDTH), nn.Tanh(), last).double()
            self.offset.requires_grad_(False)

    def forward(self, context: Tensor | None = None) -> dict[str, Any]:
        """The layer's keyword arguments for hours with this ``context`` [B, C], or for none in particular."""
        level: Tensor = self.level
        if self.offset is not None and context is not None:
            level = level + self.offset(self.scaler(context))
        # A default is left to the layer, which has a quicker path without some settings.
        fixed = {name: value for name, value in self.fixed.items() if value != _DEFAULTS.get(name)}
        return fixed | {name: _bounded(name, level[..., column]) for column, name in enumerate(self.free)}

    def constants(self) -> dict[str, float]:
        """The settings without their hourly offsets."""
        return self.fixed | {
            name: _bounded(name, self.level[column]).item() for column, name in enumerate(self.free)
        }


def context_of(scenarios: Tensor, hours: Hours) -> Tensor:
    """What hourly settings depend on [B, K + 1]: each farm's expected wind, and the total load."""
    return torch.cat([scenarios.mean(-2), hours.arguments["load"].sum(-1, keepdim=True)], -1)


def _unbounded(name: str, value: float) -> float:
    number = torch.tensor(value, dtype=torch.float64)
    return (
        number.log() if name == "mu" else number.logit().clamp(-_LOGIT_START_LIMIT, _LOGIT_START_LIMIT)
    ).item()


def _bounded(name: str, level: Tensor) -> Tensor:
    if name == "mu":
        return level.clamp(-_LOG_MU_LIMIT, _LOG_MU_LIMIT).exp()
    return level.clamp(-_LOGIT_BETA_LIMIT, _LOGIT_BETA_LIMIT).sigmoid()
