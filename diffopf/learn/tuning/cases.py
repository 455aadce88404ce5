"""What risk settings are tuned on: fixed scenarios, and the outcomes that settle each dispatch."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from diffopf.errors import DiffopfWarning
from diffopf.learn.data.batches import Batch, Hours, Rows
from diffopf.learn.dispatcher import Dispatcher, measured
from diffopf.learn.policies.parts import Origin, Parts
from diffopf.learn.policies.policy import Policy, history_for, parts_of
from diffopf.learn.policies.risk_settings import RiskSettings, context_of, merged
from diffopf.learn.tuning.jumps import jump_term
from diffopf.study import Study
from diffopf.study.model import sources_of
from diffopf.study.times import Time

_OUTCOME_COUNT = 20_000
_SCENARIOS_PER_HOUR = 100


@dataclass(frozen=True)
class Cases:
    """Past hours that each meet their actual wind, or one dispatch that meets many sampled outcomes."""

    scenarios: Tensor  # [N, S, K] for hours, and else [S, K]
    batch: Batch

    def __len__(self) -> int:
        """The number of dispatches."""
        return len(self.batch) if isinstance(self.batch, Hours) else 1

    def __getitem__(self, rows: Rows) -> "Cases":
        return Cases(self.scenarios[rows], self.batch[rows]) if isinstance(self.batch, Hours) else self

    @property
    def context(self) -> Tensor | None:
        return context_of(self.scenarios, self.batch) if isinstance(self.batch, Hours) else None

    def costs(self, dispatcher: Dispatcher, risk: RiskSettings) -> Tensor:
        """Equally likely realized costs in $/h, from the dispatches that were solved."""
        options = risk(self.context)
        if learns_mu := isinstance(options.get("mu"), Tensor) and options["mu"].requires_grad:
            options["mu"] = options["mu"].expand(self.scenarios.shape[:-2])
        out = dispatcher.solve(self.batch, self.scenarios, options)
        costs = dispatcher.settle(self.batch, out)
        if learns_mu:
            costs = costs + jump_term(out, self.scenarios, options["mu"], dispatcher.layer.smoothing)
        return costs[out.ok.expand_as(costs)]


def sampled_cases(study: Study, count: int | None, seed: int) -> tuple[Parts, Cases, Cases]:
    """For a study without history: the start, the cases to fit, and the cases to judge by."""
    arguments = {name: value for name, value in study.arguments(count).items() if name not in study.options}
    scenarios = arguments.pop("scenarios")

    def cases(draw: int) -> Cases:
        if "scenario_price" not in arguments:
            return Cases(scenarios, Batch(arguments=arguments, actual=study.sample(_OUTCOME_COUNT, draw)))
        probability = arguments["probability"].numpy() if "probability" in arguments else None
        rows = np.random.default_rng(draw).choice(len(scenarios), _OUTCOME_COUNT, p=probability)
        price = arguments["scenario_price"][rows]
        return Cases(scenarios, Batch(arguments=arguments, actual=scenarios[rows], price=price))

    first = sources_of(study).scenarios.seed + 2 * seed + 1  # never the scenarios' own draws
    return _sampler(study, len(scenarios)), cases(first), cases(first + 1)


def past_cases(
    study: Study,
    policy: Policy | None,
    count: int | None,
    subset: str,
    split: Sequence[Time] | None,
    hours: int | None,
    measure: str,
) -> tuple[Parts, Cases, Cases]:
    """The same from history: the hours of ``subset`` are fitted, and those of validation judge."""
    history = history_for(study, policy, split, hours)
    table = sources_of(study).scenarios.table
    if policy is None and table is not None and table.price is not None:
        warnings.warn(
            "The history has no real-time prices, so tuning uses the farms' and not the scenario table's.",
            DiffopfWarning,
            stacklevel=3,
        )
    parts = (
        _sampler(study, count or _SCENARIOS_PER_HOUR) if policy is None else copy.deepcopy(parts_of(policy))
    )
    parts = replace(parts, origin=replace(parts.origin, split=history.split))
    cases = {}
    for name in dict.fromkeys((subset, "validation")):
        chosen = measured(study, history.subset(name), measure)
        parts.check_inputs(chosen)
        cases[name] = Cases(parts.fixed_scenarios(study, chosen), chosen)
    return parts, cases[subset], cases["validation"]


def _sampler(study: Study, count: int) -> Parts:
    return Parts(
        Origin("sampler", study.farms.name, scenario_count=count), RiskSettings(merged(study.options))
    )
