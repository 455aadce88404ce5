"""The built-in forecasters. Each maps scaled features [B, F] to scenarios [B, S, K] in MW."""

from typing import Any

import torch
from torch import Tensor, nn

from diffopf.checks.kinks import at_least, at_most
from diffopf.learn.data.columns import InputColumns

WIDTH, FARM_WIDTH = 64, 48
# A quantile function is linear in the logit between these normal scores, and flat beyond them.
_KNOTS, _LAST_SCORE = 9, 3.0
# The correlation over time starts at 0.8. The gain lets one weight move it far, against the weight decay.
_START_LOGIT, _MEMORY_GAIN = 1.4, 10.0
# Beyond this logit a farm is within 2% of no output, or of its largest.
_FLAT_LOGIT = 4.0


def clipped(value: Tensor, limit: float) -> Tensor:
    """``value`` within [-limit, limit]. On a limit it still has its gradient."""
    return at_most(at_least(value, -limit), limit)


class _Share(torch.autograd.Function):
    """The sigmoid, except that a gradient which leads out of its flat ends keeps the slope at _FLAT_LOGIT.

    Early in training, a low quantile or a dear shortfall drives every output towards 0. The sigmoid's own
    slope vanishes there, so the forecast would stay 0 for good, also in the windy hours.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(logit: Tensor) -> Tensor:
        return logit.sigmoid()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (logit,) = ctx.saved_tensors
        share = torch.where(gradient * logit > 0, clipped(logit, _FLAT_LOGIT), logit).sigmoid()
        return gradient * (1 - share) * share


class Scaler(nn.Module):
    """Gives each column the mean 0 and the variance 1 on the rows that it was fitted to."""

    center: Tensor
    spread: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(count, dtype=torch.float64, device="cpu"))
        self.register_buffer("spread", torch.ones(count, dtype=torch.float64, device="cpu"))

    def fit(self, rows: Tensor) -> None:
        self.center, spread = rows.mean(0), rows.std(0)
        # A constant column's spread is rounding noise, which must not be blown up.
        self.spread = torch.where(spread > 1e-9 * self.center.abs(), spread, 1.0)

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.center) / self.spread


class _FarmNetwork(nn.Module):
    """Applied to each farm's own columns in turn, so it learns from the hours of all farms."""

    def __init__(self, farm_count: int, column_count: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(column_count, FARM_WIDTH)
        self.offset = nn.Parameter(torch.zeros(farm_count, FARM_WIDTH))
        self.rest = nn.Sequential(
            nn.SiLU(), nn.Linear(FARM_WIDTH, FARM_WIDTH), nn.SiLU(), nn.Linear(FARM_WIDTH, outputs)
        )

    def forward(self, own: Tensor) -> Tensor:
        return self.rest(self.first(own) + self.offset)


class _Network(nn.Module):
    """Two hidden layers, a linear path and the farm network add up to ``outputs`` numbers for each farm."""

    top: Tensor

    def __init__(self, columns: InputColumns, top: Tensor, outputs: int) -> None:
        super().__init__()
        self.columns, count = columns, len(columns.common)
        self.register_buffer("top", top.double())  # [K] MW, the largest output
        self.hidden = nn.Sequential(nn.Linear(count, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
        self.head = nn.Linear(WIDTH + count, len(top) * outputs)
        self.farm = _FarmNetwork(len(top), len(columns.own[0]), outputs) if columns.own else None

    def per_farm(self, features: Tensor) -> Tensor:
        common = features[..., self.columns.common]
        raw = self.head(torch.cat([self.hidden(common), common], -1)).unflatten(-1, (len(self.top), -1))
        return raw if self.farm is None else raw + self.farm(features[..., self.columns.own])

    def in_megawatts(self, logit: Tensor) -> Tensor:
        return (_Share.apply(logit) if self.training else logit.sigmoid()) * self.top


class PointForecaster(_Network):
    """One value for each farm, as a single scenario."""

    def __init__(self, columns: InputColumns, top: Tensor) -> None:
        super().__init__(columns, top, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.in_megawatts(self.per_farm(features).mT)


class ScenarioForecaster(_Network):
    """A quantile function for each farm, joined by a Gaussian copula with a learned correlation.

    The noise is a Sobol point set, which covers a distribution far more evenly than as many random draws.
    It is fixed in evaluation, so an hour always gets the same scenarios, and randomly shifted in training.
    """

    points: Tensor

    def __init__(self, columns: InputColumns, top: Tensor, count: int) -> None:
        super().__init__(columns, top, _KNOTS)
        self.mixing = nn.Parameter(torch.eye(len(top)))
        ranks = (
            torch.quasirandom.SobolEngine(len(top), scramble=True, seed=0).draw(count).argsort(0).argsort(0)
        )
        self.register_buffer("points", (ranks + 0.5) / count)

    def forward(self, features: Tensor) -> Tensor:
        knots = self._knots(features)
        weights = self._interpolation(self._noise()).to(knots.dtype)
        return self.in_megawatts(torch.einsum("bkq,skq->bsk", knots, weights))

    def _knots(self, features: Tensor) -> Tensor:
        raw = self.per_farm(features)
        rise = nn.functional.pad(nn.functional.softplus(raw[..., 1:]), (1, 0)).cumsum(-1)
        return raw[..., :1] + rise - rise[..., _KNOTS // 2, None]

    def _noise(self) -> Tensor:
        """Independent normal scores [S, K]."""
        # Half precision has no ndtri.
        points = self.points.to(torch.promote_types(self.points.dtype, torch.float32))
        if self.training:
            points = ((points + torch.rand_like(points[0])) % 1).clamp(1e-4, 1 - 1e-4)
        return torch.special.ndtri(points)

    def _interpolation(self, noise: Tensor) -> Tensor:
        """The weight [..., S, K, knots] of each knot in each scenario."""
        scores = noise @ nn.functional.normalize(self.mixing.to(noise.dtype).tril(), dim=1).T
        position = (clipped(scores, _LAST_SCORE) / _LAST_SCORE + 1) * (_KNOTS - 1) / 2
        past = position[..., None] - torch.arange(_KNOTS, device=noise.device)
        # On a knot, the gradient is that of the stretch to its right.
        return torch.where((past >= -1) & (past < 1), torch.where(past < 0, 1 + past, 1 - past), 0.0)


class PathForecaster(ScenarioForecaster):
    """Scenarios that are paths through a day: the noise is autoregressive, with a learned correlation."""

    def __init__(self, columns: InputColumns, top: Tensor, count: int) -> None:
        super().__init__(columns, top, count)
        self.memory = nn.Parameter(torch.zeros(()))

    @property
    def correlation(self) -> Tensor:
        """Of the noise from one period to the next."""
        return clipped(_START_LOGIT + _MEMORY_GAIN * self.memory.float(), 9.0).sigmoid()

    def forward(self, features: Tensor, place: Tensor | None = None) -> Tensor:
        """``place`` [B] is each row's period within its day; without it, each row stands alone."""
        if place is None:
            return super().forward(features)
        first, knots, kept = self._noise(), self._knots(features), self.correlation
        shuffler = None if self.training else torch.Generator().manual_seed(0)
        path = [first + 0 * kept]  # DDP wants a gradient for every weight, also on single hours
        for _ in range(int(place.max())):
            fresh = first[torch.randperm(len(first), generator=shuffler, device="cpu").to(first.device)]
            noise = kept * path[-1] + (1 - kept**2).sqrt() * fresh
            # Few scenarios correlate by chance, which must not change a period's spread.
            path.append(noise * first.norm(dim=0) / at_least(noise.norm(dim=0), 1e-9))
        weights = self._interpolation(torch.stack(path)).to(knots.dtype)[place]
        return self.in_megawatts(torch.einsum("bkq,bskq->bsk", knots, weights))
