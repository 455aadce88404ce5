"""The layer's risk settings as a module: constants, or a small network that moves them hour by hour."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from diffopf.checks.devices import HOST
from diffopf.errors import InputError
from diffopf.layer.parameters import RISK, conflict, overridden
from diffopf.learn.arguments import require_choice, require_within
from diffopf.learn.policies.forecasters import clipped
from diffopf.learn.policies.levels import Levels

_DEFAULTS = {name: setting.default for name, setting in RISK.items() if not isinstance(setting.default, str)}
# Limits on log(mu) and logit(beta) that keep the solver's problem well scaled, whatever a step does.
_LOG_MU_LIMIT, _LOGIT_BETA_LIMIT = 7.0, 9.0
# A sigmoid is too flat near its ends for a gradient to move a start there.
_LOGIT_START_LIMIT = 4.6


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


class RiskSettings(Levels):
    """``options``. The ``free`` ones are held as log(mu) and logit(beta), so any level is in range.

    If an earlier fit made the other of the two hourly, it stays so through the submodule ``earlier``.
    """

    earlier: "RiskSettings"

    def __init__(
        self, options: Mapping[str, float], free: Sequence[str] = (), context_count: int = 0
    ) -> None:
        start = [_unbounded(name, options[name]) for name in free]
        super().__init__(torch.tensor(start, dtype=torch.float64, device=HOST), context_count)
        self.fixed, self.free = dict(options), tuple(free)

    @property
    def hourly(self) -> dict[str, "RiskSettings"]:
        """Each setting that has hourly offsets, with the module that holds them."""
        earlier = self.earlier.hourly if hasattr(self, "earlier") else {}
        return earlier | dict.fromkeys(self.free if self.context_count else (), self)

    def forward(self, context: Tensor | None = None) -> dict[str, Any]:
        """The layer's keyword arguments for hours with this ``context`` [B, C], or for none in particular."""
        # A default is left to the layer, which has a quicker path without some settings.
        settings: dict[str, Any] = {
            name: value for name, value in self.fixed.items() if value != _DEFAULTS.get(name)
        }
        for name, owner in (self.hourly | dict.fromkeys(self.free, self)).items():
            settings[name] = _bounded(name, owner.at(context)[..., owner.free.index(name)])
        return settings

    def changed(self, changes: Mapping[str, float]) -> "RiskSettings":
        """A frozen copy in which these settings are constants. The others keep their hourly offsets."""
        options = merged(self.constants(), changes)
        kept = {name: owner for name, owner in self.hourly.items() if name in options and name not in changes}
        if not kept:
            return RiskSettings(options).to(self.level.device)
        name, owner = next(iter(kept.items()))
        risk = copy.deepcopy(self if len(kept) > 1 else owner).requires_grad_(False)
        if len(kept) == 1:
            assert risk.offset is not None
            row, last = [risk.free.index(name)], cast(nn.Linear, risk.offset[-1])
            risk.free, risk.level.data = (name,), risk.level.data[row]
            last.weight.data, last.out_features = last.weight.data[row], 1
            if hasattr(risk, "earlier"):
                del risk.earlier
        risk.fixed = options
        return risk

    def constants(self) -> dict[str, float]:
        """The settings without their hourly offsets."""
        return self.fixed | {
            name: _bounded(name, self.level[column]).item() for column, name in enumerate(self.free)
        }


def _unbounded(name: str, value: float) -> float:
    number = torch.tensor(value, dtype=torch.float64, device=HOST)
    return (number.log() if name == "mu" else clipped(number.logit(), _LOGIT_START_LIMIT)).item()


def _bounded(name: str, level: Tensor) -> Tensor:
    if name == "mu":
        return clipped(level, _LOG_MU_LIMIT).exp()
    return clipped(level, _LOGIT_BETA_LIMIT).sigmoid()
