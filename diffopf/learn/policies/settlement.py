"""The realized cost that a policy was fitted to, as plain values that a checkpoint can hold."""

import json
from dataclasses import asdict
from typing import Any

from diffopf.study import Study
from diffopf.study.document import PREMIUMS
from diffopf.study.redispatch import reach_in_words

# The terms of a study's redispatch; empty where a shortfall is bought at the farms' prices.
SettlementTerms = dict[str, Any]


def settlement_of(study: Study) -> SettlementTerms:
    # The round trip turns numpy's numbers, which a checkpoint cannot hold, into plain ones.
    terms = {} if study.redispatch is None else asdict(study.redispatch)
    return json.loads(json.dumps(terms, default=lambda value: value.tolist()))


def in_words(settlement: SettlementTerms) -> str:
    if not settlement:
        return "the farms' shortfall prices"
    terms = [reach_in_words(settlement["minutes"]), f"shedding at {settlement['shed_price']:,g} $/MWh"]
    terms += [
        f"{name.replace('_', ' ')} {_premium(settlement[name])}" for name in PREMIUMS if settlement[name]
    ]
    return f"redispatch ({', '.join(terms)})"


def _premium(value: float | list[float] | dict[str, float]) -> str:
    if isinstance(value, dict):
        return f"{value['factor']:g} times the marginal cost"
    return f"{min(value):g} to {max(value):g} $/MWh" if isinstance(value, list) else f"{value:g} $/MWh"
