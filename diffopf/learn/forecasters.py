"""The built-in forecasters. Each maps scaled features [B, F] to scenarios [B, S, K] in MW."""

import torch
from torch import Tensor, nn

WIDTH = 64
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


class _Network(nn.Module):
    """Two hidden layers beside a linear path, with ``outputs`` numbers for each farm."""

    top: Tensor

    def __init__(self, feature_count: int, top: Tensor, outputs: int) -> None:
        super().__init__()
        self.register_buffer("top", top.double())  # [K] MW, the largest output
        self.hidden = nn.Sequential(
            nn.Linear(feature_count, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()
        )
        self.head = nn.Linear(WIDTH + feature_count, len(top) * outputs)

    def per_farm(self, features: Tensor) -> Tensor:
        joined = torch.cat([self.hidden(features), features], -1)
        return self.head(joined).unflatten(-1, (len(self.top), -1))


class PointForecaster(_Network):
    """One value for each farm, as a single scenario."""

    def __init__(self, feature_count: int, top: Tensor) -> None:
        super().__init__(feature_count, top, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.per_farm(features).mT.sigmoid() * self.top


class ScenarioForecaster(_Network):
    """A quantile function for each farm, joined by a Gaussian copula with a learned correlation.

    The noise is a Sobol point set, which covers a distribution far more evenly than as many random draws.
    It is fixed in evaluation, so an hour always gets the same scenarios, and randomly shifted in training.
    """

    points: Tensor

    def __init__(self, feature_count: int, top: Tensor, count: int) -> None:
        super().__init__(feature_count, top, _KNOTS)
        self.mixing = nn.Parameter(torch.eye(len(top)))
        ranks = (
            torch.quasirandom.SobolEngine(len(top), scramble=True, seed=0).draw(count).argsort(0).argsort(0)
        )
        self.register_buffer("points", (ranks + 0.5) / count)

    def forward(self, features: Tensor) -> Tensor:
        raw = self.per_farm(features)
        rise = nn.functional.pad(nn.functional.softplus(raw[..., 1:]), (1, 0)).cumsum(-1)
        knots = raw[..., :1] + rise - rise[..., _KNOTS // 2, None]
        return torch.einsum("bkq,skq->bsk", knots, self._interpolation()).sigmoid() * self.top

    def _interpolation(self) -> Tensor:
        """The weight [S, K, knots] of each knot in each scenario."""
        points = self.points
        if self.training:
            points = ((points + torch.rand_like(points[0])) % 1).clamp(1e-4, 1 - 1e-4)
        scores = torch.special.ndtri(points) @ nn.functional.normalize(self.mixing.tril(), dim=1).T
        position = (scores.clamp(-_LAST_SCORE, _LAST_SCORE) / _LAST_SCORE + 1) * (_KNOTS - 1) / 2
        return (1 - (position[..., None] - torch.arange(_KNOTS, device=points.device)).abs()).relu()
