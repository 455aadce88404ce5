"""Numbers that are fitted through the layer: constants, which a small network may move hour by hour."""

import torch
from torch import Tensor, nn

from diffopf.learn.data.batches import Batch, Hours
from diffopf.learn.policies.forecasters import Scaler

# The network's weights all push one way at once, so they take smaller steps than the constants.
_NETWORK_RATE = 0.1


class Levels(nn.Module):
    """Unbounded numbers, frozen until they are fitted. With ``context_count`` inputs, a network adds an
    offset for each hour; it starts at zero."""

    def __init__(self, start: Tensor, context_count: int = 0, width: int = 16) -> None:
        super().__init__()
        self.context_count = context_count
        self.level = nn.Parameter(start.double(), requires_grad=False)
        self.offset = None
        if context_count:
            last = nn.Linear(width, len(start), bias=False)
            nn.init.zeros_(last.weight)
            self.scaler = Scaler(context_count)
            self.offset = nn.Sequential(nn.Linear(context_count, width), nn.Tanh(), last).double()
            self.offset.requires_grad_(False)

    def at(self, context: Tensor | None) -> Tensor:
        """The levels [N, count] of hours with this ``context`` [N, C], or [count] for none in particular."""
        if self.offset is None or context is None:
            return self.level
        return self.level + self.offset(self.scaler(context))

    def groups(self, learning_rate: float) -> list[dict]:
        """The parameters as an optimizer takes them."""
        groups = [{"params": [self.level], "lr": learning_rate}]
        if self.offset is not None:
            groups.append({"params": list(self.offset.parameters()), "lr": learning_rate * _NETWORK_RATE})
        return groups


def context_of(scenarios: Tensor, batch: Batch) -> Tensor | None:
    """What hourly levels depend on [N, K + 1]: each farm's expected wind, and the net load."""
    return torch.cat([scenarios.mean(-2), batch.net_load[:, None]], -1) if isinstance(batch, Hours) else None
