"""The same tuning effort for each fit: four settings, judged by its own aim on the validation days."""

from collections.abc import Callable
from typing import Any

from methods import ON_COST, ON_SCORE, TAIL, Fitter, Settings, tune_for_tail

from diffopf import learn

FOR_SCORE = [
    {"learning_rate": rate, "weight_decay": decay}
    for rate, decay in ((0.001, 0.1), (0.003, 0.1), (0.003, 1.0), (0.01, 1.0))
]
FOR_COST = [
    {"learning_rate": rate, "cost_weight": weight}
    for rate, weight in ((0.001, 1.0), (0.003, 1.0), (0.01, 1.0), (0.003, 0.5))
]
FOR_TAIL = [{"learning_rate": rate, "batch_size": size} for rate in (0.003, 0.01) for size in (256, 1024)]
FOR_HOURLY = [{"learning_rate": rate, "batch_size": size} for rate in (0.2, 0.6) for size in (256, 1024)]


def best_of(
    fit: Fitter, name: str, candidates: list[Any], policies: list[learn.Policy], aim: str
) -> tuple[Any, learn.Policy]:
    """The candidate whose policy has the least ``aim`` on the validation days, and that policy."""
    named = dict(zip(map(str, candidates), policies, strict=True))
    backtest = learn.evaluate(fit.study, named, period="validation", hours=fit.hours, progress=False)
    losses = backtest.table[aim][list(named)]
    print(f"{name}, {aim}\n{losses.to_string()}", flush=True)
    return candidates[losses.argmin()], policies[losses.argmin()]


def search(fit: Fitter) -> Settings:
    found = {}

    def best(
        name: str,
        model: Any,
        candidates: list[Any],
        aim: str,
        how: Callable[..., learn.Policy] = fit.train,
        **fixed: Any,
    ) -> learn.Policy:
        policies = [
            how(f"{name}-{number}", model, **fixed, **candidate)
            for number, candidate in enumerate(candidates)
        ]
        found[name], policy = best_of(fit, name, candidates, policies, aim)
        return policy

    mse = best("point", "point", FOR_SCORE, "rmse", **ON_SCORE)
    paper = best("scenarios", "scenarios", FOR_SCORE, "crps", **ON_SCORE).with_options(mu=1, beta=0.95)
    best(
        "hourly_for_tail", tune_for_tail(fit, paper), FOR_HOURLY, "cvar_regret", fit.tune, hourly=True, **TAIL
    )
    best("focused_point", mse, FOR_COST, "regret", **ON_COST)
    best("focused_scenarios", paper.with_options(beta=0), FOR_COST, "regret", **ON_COST)
    best("focused_on_tail", mse, FOR_TAIL, "cvar_regret", **ON_COST, **TAIL)
    return Settings(**found)
