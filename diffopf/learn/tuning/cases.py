"""What a policy's settings are tuned on: fixed scenarios, and the outcomes that settle each dispatch."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffopf.layer.standalone import warn_of_idle_storage
from diffopf.learn.data.batches import Batch, Hours, Rows
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.dispatcher import Dispatcher, measured, warn_of_unused_keys
from diffopf.learn.policies.parts import SCENARIOS_PER_HOUR, Parts, sampler
from diffopf.learn.policies.policy import Policy, parts_of
from diffopf.learn.tuning.jumps import jump_term
from diffopf.study import Study
from diffopf.study.model import sources_of

# Under redispatch, each outcome is a solve.
_OUTCOME_COUNT, _REDISPATCHED_COUNT = 20_000, 500


@dataclass(frozen=True)
class Cases:
    """Past hours that each meet their actual wind, or one dispatch that meets many sampled outcomes."""

    scenarios: Tensor  # [N, S, K] for hours, and else [S, K]
    batch: Batch

    def __len__(self) -> int:
        """The number of dispatches."""
        return len(self.batch) if isinstance(self.batch, Hours) else 1

    def __getitem__(self, members: Rows) -> "Cases":
        if not isinstance(self.batch, Hours):
            return self
        return Cases(self.scenarios[self.batch.rows(members)], self.batch[members])

    def members_in(self, hours: int) -> int:
        return self.batch.members_in(hours) if isinstance(self.batch, Hours) else 1

    def costs(self, dispatcher: Dispatcher, parts: Parts) -> Tensor:
        """Equally likely realized costs in $/h, from the dispatches that were solved."""
        study = dispatcher.study
        settings = parts.settings(study, self.batch, self.scenarios)
        mu, price = (
            torch.as_tensor(settings.get(name, own), dtype=torch.float64, device=self.scenarios.device)
            for name, own in (("mu", 1.0), ("price", study.farms.price))
        )
        mu = mu.expand(self.scenarios.shape[:-2])
        if mu.requires_grad:
            settings["mu"] = mu
        realized = dispatcher.run(self.batch, self.scenarios, settings)
        costs, solved = realized.cost, realized.ok.double()
        if "mu" in parts.risk.fixed and (mu.requires_grad or price.requires_grad):
            costs = costs + jump_term(study, realized, self.scenarios, mu, price, dispatcher.smoothing)
        if isinstance(self.batch, Hours):
            costs, solved = self.batch.means(costs), self.batch.means(solved)
        return costs[solved > 0]


def sampled_cases(
    study: Study, count: int | None, seed: int, device: torch.device
) -> tuple[Parts, Cases, Cases]:
    """For a study without history: the start, the cases to fit, and the cases to judge by."""
    warn_of_idle_storage(study.grid, "with an [actual] series, --days uses it")
    arguments = {name: value for name, value in study.arguments(count).items() if name not in study.options}
    scenarios = arguments.pop("scenarios")
    outcomes = _OUTCOME_COUNT if study.redispatch is None else _REDISPATCHED_COUNT

    def batch(draw: int) -> Batch:
        if "scenario_price" not in arguments:
            return Batch(arguments=arguments, actual=study.sample(outcomes, draw))
        probability = arguments["probability"].numpy() if "probability" in arguments else None
        rows = np.random.default_rng(draw).choice(len(scenarios), outcomes, p=probability)
        price = arguments["scenario_price"][rows]
        return Batch(arguments=arguments, actual=scenarios[rows], price=price)

    first = sources_of(study).scenarios.seed + 2 * seed + 1  # never the scenarios' own draws
    fitted, judged = (Cases(scenarios.to(device), batch(draw).to(device)) for draw in (first, first + 1))
    return sampler(study, len(scenarios)), fitted, judged


def past_cases(
    history: SplitHistory,
    policy: Policy | None,
    count: int | None,
    subset: str,
    measure: str,
    device: torch.device,
) -> tuple[Parts, Cases, Cases]:
    """The same from history: the hours of ``subset`` are fitted, and those of validation judge."""
    study = history.study
    warn_of_unused_keys(study, history.days)
    parts = sampler(study, count or SCENARIOS_PER_HOUR) if policy is None else copy.deepcopy(parts_of(policy))
    parts = replace(parts, origin=replace(parts.origin, split=history.split, days=history.days)).on(device)
    cases = {}
    for name in dict.fromkeys((subset, "validation")):
        chosen = measured(study, history.subset(name).to(device), measure)
        parts.check_inputs(chosen)
        cases[name] = Cases(parts.fixed_scenarios(study, chosen), chosen)
    origin = replace(parts.origin, span=history.training_span(parts.origin.span))
    return replace(parts, origin=origin), cases[subset], cases["validation"]
