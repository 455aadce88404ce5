"""What risk settings are tuned on: fixed scenarios, and the outcomes that settle each dispatch."""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from diffopf.errors import DiffopfWarning
from diffopf.layer.dispatch import DispatchLayer
from diffopf.learn.data.history import Hours
from diffopf.learn.foresight import measured
from diffopf.learn.policies.policy import Origin, Policy, solve_hours
from diffopf.learn.policies.risk_settings import RiskSettings, context_of, merged
from diffopf.learn.training.plan import history_for
from diffopf.learn.tuning.jumps import jump_term
from diffopf.study import Study
from diffopf.study.model import sources_of

_OUTCOME_COUNT = 20_000
_SCENARIOS_PER_HOUR = 100


class Cases(Protocol):
    @property
    def scenarios(self) -> Tensor: ...

    @property
    def context(self) -> Tensor | None: ...

    def costs(self, layer: DispatchLayer, risk: RiskSettings, rows: Any) -> Tensor:
        """Equally likely realized costs in $/h, from those of the dispatches ``rows`` that were solved."""

    def __len__(self) -> int:
        """The number of dispatches."""


@dataclass(frozen=True)
class _Past:
    """Each hour is dispatched, and meets its actual wind."""

    scenarios: Tensor  # [N, S, K]
    hours: Hours

    @property
    def context(self) -> Tensor:
        return context_of(self.scenarios, self.hours.load)

    def costs(self, layer: DispatchLayer, risk: RiskSettings, rows: Any) -> Tensor:
        hours, scenarios = self.hours[rows], self.scenarios[rows]
        options = risk(context_of(scenarios, hours.load))
        if learns_mu := _learns_mu(options):
            options["mu"] = options["mu"].expand(len(hours))
        out = solve_hours(layer, hours, scenarios, options)
        costs = out.realized_cost(hours.actual) - hours.floor
        if learns_mu:
            costs = costs + jump_term(out, scenarios, options["mu"], layer.smoothing)
        return costs[out.ok]

    def __len__(self) -> int:
        return len(self.hours)


@dataclass(frozen=True)
class _Sampled:
    """One dispatch meets many sampled outcomes."""

    scenarios: Tensor  # [S, K]
    arguments: dict[str, Any]  # the load, and a scenario table's probabilities and prices
    wind: Tensor  # [M, K]
    price: Tensor | None  # [M, K]
    context = None

    def costs(self, layer: DispatchLayer, risk: RiskSettings, rows: Any) -> Tensor:
        options = risk()
        out = layer(self.scenarios, **self.arguments, **options)
        costs = out.realized_cost(self.wind, self.price)
        if _learns_mu(options):
            costs = costs + jump_term(out, self.scenarios, options["mu"], layer.smoothing)
        return costs if out.ok else costs[:0]

    def __len__(self) -> int:
        return 1


def _learns_mu(options: dict[str, Any]) -> bool:
    return isinstance(options.get("mu"), Tensor) and options["mu"].requires_grad


def sampled_cases(study: Study, count: int | None, seed: int) -> tuple[Policy, Cases, Cases]:
    """For a study without history: the start, the cases to fit, and the cases to judge by."""
    arguments = {name: value for name, value in study.arguments(count).items() if name not in study.options}
    scenarios = arguments.pop("scenarios")

    def cases(draw: int) -> Cases:
        if "scenario_price" not in arguments:
            return _Sampled(scenarios, arguments, study.sample(_OUTCOME_COUNT, draw), None)
        probability = arguments["probability"].numpy() if "probability" in arguments else None
        rows = np.random.default_rng(draw).choice(len(scenarios), _OUTCOME_COUNT, p=probability)
        return _Sampled(scenarios, arguments, scenarios[rows], arguments["scenario_price"][rows])

    first = sources_of(study).scenarios.seed + 2 * seed + 1  # never the scenarios' own draws
    return _sampler_policy(study, len(scenarios)), cases(first), cases(first + 1)


def past_cases(
    study: Study,
    policy: Policy | None,
    count: int | None,
    period: str,
    split: Any,
    hours: int | None,
    measure: str,
) -> tuple[Policy, Cases, Cases]:
    """The same from history: the hours of ``period`` are fitted, and those of validation judge."""
    history = history_for(study, policy, split, hours)
    table = sources_of(study).scenarios.table
    if policy is None and table is not None and table.price is not None:
        warnings.warn(
            "The history has no real-time prices, so tuning uses the farms' and not the scenario table's.",
            DiffopfWarning,
            stacklevel=4,
        )
    made = _sampler_policy(study, count or _SCENARIOS_PER_HOUR) if policy is None else copy.deepcopy(policy)
    made._origin = replace(made._origin, split=history.split)
    cases = {}
    for name in dict.fromkeys((period, "validation")):
        chosen = measured(study, history.period(name), measure)
        cases[name] = _Past(made._fixed_scenarios(study, chosen), chosen)
    return made, cases[period], cases["validation"]


def _sampler_policy(study: Study, count: int) -> Policy:
    return Policy(
        Origin("sampler", study.farms.name, scenario_count=count), RiskSettings(merged(study.options))
    )
