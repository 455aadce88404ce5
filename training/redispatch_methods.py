"""The methods that are compared under redispatch, and the search for their settings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from methods import MSE, ON_SCORE, Fitter
from settings_search import FOR_SCORE, best_of
from torch import Tensor, nn

from diffopf import learn
from diffopf.learn.policies.policy import parts_of

NEUTRAL, TUNED = "scenarios, risk-neutral", "scenarios, tuned"
PER_FARM, OF_TOTAL = "quantile per farm", "quantile of the total"
FOCUSED, WITH_HEADROOM = "decision-focused", "decision-focused with headroom"
ON_COST: dict[str, Any] = {"cost_epochs": 10, "patience": 3, "weight_decay": 1.0}
LEVELS = [{"quantile": level} for level in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)]
STARTS = [{"mu": 0.7, "beta": 0.1}, {"mu": 1.0, "beta": 0.5}, {"mu": 1.0, "beta": 0.95}]
RATES = [{"learning_rate": 0.003}, {"learning_rate": 0.01}]
FROM_QUANTILE = {"learning_rate": 0.001, "start": PER_FARM}

Options = dict[str, Any]


class Method(NamedTuple):
    fitted: Callable[[Options], learn.Policy]
    candidates: list[Options]
    aim: str = "regret"


class QuantileOfTotal(nn.Module):
    """One scenario: a quantile of the farms' total, with each farm at the same quantile of its own."""

    def __init__(self, scenarios: nn.Module, quantile: float) -> None:
        super().__init__()
        self.scenarios, self.quantile = scenarios, quantile

    def forward(self, features: Tensor) -> Tensor:
        scenarios = self.scenarios(features)
        total = scenarios.sum(-1).quantile(self.quantile, dim=-1, keepdim=True)
        ranked = scenarios.sort(-2).values
        totals = ranked.sum(-1)
        above = torch.searchsorted(totals, total).clamp(1, totals.shape[-1] - 1)
        low, high = (ranked.take_along_dim(rank[..., None], -2) for rank in (above - 1, above))
        share = (total - low.sum(-1)) / (high - low).sum(-1).clamp(min=1e-9)
        return low.lerp(high, share[..., None])


def fit_methods(fit: Fitter, case: str, settings: dict[str, Options]) -> dict[str, learn.Policy]:
    """A method that ``settings`` lacks gets the best of its candidates, which is entered there."""
    # Fits on a score know nothing of redispatch, so all cases share them.
    scoring, policies = replace(fit, study=replace(fit.study, redispatch=None)), dict[str, learn.Policy]()

    def on_score(model: str, options: Options) -> learn.Policy:
        policy = scoring.train(_label(model, options), model, **ON_SCORE, **options)
        return policy.with_options(mu=1, beta=0)

    def on_cost(options: Options) -> learn.Policy:
        rest = dict(options)
        start = policies[rest.pop("start", MSE)]
        return fit.train(_label(case, options), start, **ON_COST, **rest)

    def tuned(start: Options) -> learn.Policy:
        return fit.tune(case, policies[NEUTRAL], parameters=("mu", "beta", "price"), options=start)

    methods = {
        MSE: Method(lambda options: on_score("point", options), FOR_SCORE, "rmse"),
        PER_FARM: Method(lambda level: on_score("point", settings[MSE] | level), LEVELS),
        NEUTRAL: Method(lambda options: on_score("scenarios", options), FOR_SCORE, "crps"),
        OF_TOTAL: Method(lambda level: quantile_of_total(policies[NEUTRAL], **level), LEVELS),
        TUNED: Method(tuned, STARTS),
        FOCUSED: Method(on_cost, [*RATES, FROM_QUANTILE]),
        WITH_HEADROOM: Method(lambda options: on_cost(options | {"headroom": True}), RATES),
    }
    for name, (fitted, candidates, aim) in methods.items():
        if name in settings:
            policies[name] = fitted(settings[name])
        else:
            settings[name], policies[name] = best_of(
                fit, name, candidates, list(map(fitted, candidates)), aim
            )
    return policies


def quantile_of_total(scenarios: learn.Policy, quantile: float) -> learn.Policy:
    parts = parts_of(scenarios)
    assert parts.forecaster is not None
    origin = replace(parts.origin, kind="custom", scenario_count=1)
    return learn.Policy(replace(parts, origin=origin, forecaster=QuantileOfTotal(parts.forecaster, quantile)))


def _label(name: str, options: Options) -> str:
    return "-".join([name, *(f"{key}={value}" for key, value in options.items())])
