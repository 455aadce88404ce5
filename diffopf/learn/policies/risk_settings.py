"""The layer's risk settings as a module: constants, or a small network that moves them hour by hour."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffopf.errors import InputError
from diffopf.learn.arguments import require_choice, require_within
from diffopf.learn.policies.forecasters import Scaler

RANGES = {"mu": "(0, inf)", "budget": "[0, inf)", "beta": "[0, 1)", "mean_weight": "[0, 1]"}
_DEFAULTS = {"mu": 1.0, "beta": 0.95, "mean_weight": 0.0}
# Limits on log(mu) and logit(beta) that keep the solver's problem well scaled, whatever a step does.
_LOG_MU_LIMIT, _LOGIT_BETA_LIMIT = 7.0, 9.0
# A sigmoid is too flat near its ends for a gradient to move a start there.
_LOGIT_START_LIMIT = 4.6
_WIDTH = 16


def merged(*layers: Mapping[str, Any]) -> dict[str, float]:
    """The defaults, overridden by each layer in turn. A later mu replaces a budget, and the reverse."""
    options = dict(_DEFAULTS)
    for layer in layers:
        if "mu" in layer and "budget" in layer:
            raise InputError("Give mu or budget, not both.")
        for name, value in layer.items():
            require_choice("A risk setting", name, RANGES)
            require_within(RANGES[name], **{name: value})
            options.pop({"mu": "budget", "budget": "mu"}.get(name, name), None)
            options[name] = float(value)
    return {name: options[name] for name in RANGES if name in options}


class RiskSettings(nn.Module):
    """``options``, of which the ``free`` ones (mu, beta) are parameters.

    They are held as log(mu) and logit(beta), so that any value is in range. With ``context_count`` inputs,
    a network adds an offset for each hour; it starts at zero.
    """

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
        options: dict[str, Any] = self.fixed | {
            name: _bounded(name, level[..., column]) for column, name in enumerate(self.free)
        }
        if not options["mean_weight"]:
            del options["mean_weight"]  # leaves the layer its quicker path for the tail alone
        return options

    def constants(self) -> dict[str, float]:
        """The settings without their hourly offsets."""
        return self.fixed | {
            name: _bounded(name, self.level[column]).item() for column, name in enumerate(self.free)
        }


def context_of(scenarios: Tensor, load: Tensor) -> Tensor:
    """What hourly settings depend on [B, K + 1]: each farm's expected wind, and the total load."""
    return torch.cat([scenarios.mean(-2), load.sum(-1, keepdim=True)], -1)


def _unbounded(name: str, value: float) -> float:
    number = torch.tensor(value, dtype=torch.float64)
    return (
        number.log() if name == "mu" else number.logit().clamp(-_LOGIT_START_LIMIT, _LOGIT_START_LIMIT)
    ).item()


def _bounded(name: str, level: Tensor) -> Tensor:
    if name == "mu":
        return level.clamp(-_LOG_MU_LIMIT, _LOG_MU_LIMIT).exp()
    return level.clamp(-_LOGIT_BETA_LIMIT, _LOGIT_BETA_LIMIT).sigmoid()
