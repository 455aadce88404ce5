"""The built-in forecasters. Each maps scaled features [B, F] to scenarios [B, S, K] in MW."""

import torch
from torch import Tensor, nn

from diffopf.learn.data.columns import Columns

WIDTH, FARM_WIDTH = 64, 48
# A quantile function is linear in the logit between these normal scores, and flat beyond them.
_KNOTS, _LAST_SCORE = 9, 3.0


class Scaler(nn.Module):
    """Gives each column the mean 0 and the variance 1 on the rows that it was fitted to."""

    center: Tensor
    spread: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(count, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(count, dtype=torch.float64))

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

    def __init__(self, columns: Columns, top: Tensor, outputs: int) -> None:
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


class PointForecaster(_Network):
    """One value for each farm, as a single scenario."""

    def __init__(self, columns: Columns, top: Tensor) -> None:
        super().__init__(columns, top, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.per_farm(features).mT.sigmoid() * self.top


class ScenarioForecaster(_Network):
    """A quantile function for each farm, joined by a Gaussian copula with a learned correlation.

    The noise is a Sobol point set, which covers a distribution far more evenly than as many random draws.
    It is fixed in evaluation, so an hour always gets the same scenarios, and randomly shifted in training.
    """

    points: Tensor

    def __init__(self, columns: Columns, top: Tensor, count: int) -> None:
        super().__init__(columns, top, _KNOTS)
        self.mixing = nn.Parameter(torch.eye(len(top)))
        ranks = (
            torch.quasirandom.SobolEngine(len(top), scramble=True, seed=0).draw(count).argsort(0).argsort(0)
        )
        self.register_buffer("points", (ranks + 0.5) / count)

    def forward(self, features: Tensor) -> Tensor:
        raw = self.per_farm(features)
        rise = nn.functional.pad(nn.functional.softplus(raw[..., 1:]), (1, 0)).cumsum(-1)
        knots = raw[..., :1] + rise - rise[..., _KNOTS // 2, None]
        return torch.einsum("bkq,skq->bsk", knots, self._interpolation().to(knots.dtype)).sigmoid() * self.top

    def _interpolation(self) -> Tensor:
        """The weight [S, K, knots] of each knot in each scenario."""
        precise = torch.promote_types(self.points.dtype, torch.float32)  # half precision has no ndtri
        points, mixing = self.points.to(precise), self.mixing.to(precise)
        if self.training:
            points = ((points + torch.rand_like(points[0])) % 1).clamp(1e-4, 1 - 1e-4)
        scores = torch.special.ndtri(points) @ nn.functional.normalize(mixing.tril(), dim=1).T
        position = (scores.clamp(-_LAST_SCORE, _LAST_SCORE) / _LAST_SCORE + 1) * (_KNOTS - 1) / 2
        return (1 - (position[..., None] - torch.arange(_KNOTS, device=points.device)).abs()).relu()
