"""Each number that a layer takes, stated once. Checks, study keys, flags and the manual draw on this table.

Nothing here loads torch, so that ``diffopf --help`` can use it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from diffopf.checks.intervals import FINITE, NOT_NEGATIVE, POSITIVE, Interval


@dataclass(frozen=True)
class Parameter:
    name: str
    axes: tuple[str, ...]  # those after the batch's
    unit: str
    range: Interval
    default: float | str  # a number, or words for where the value comes from
    meaning: str
    replaces: tuple[str, ...] = ()  # these cannot be given with it
    remedy: str = ""  # for a value outside the range


def _table(*parameters: Parameter) -> dict[str, Parameter]:
    return {parameter.name: parameter for parameter in parameters}


# One number each, so studies, flags and policies can hold them too.
RISK = _table(
    Parameter(
        "mu",
        (),
        "",
        POSITIVE,
        1.0,
        "the weight on risk",
        remedy="For risk-neutral dispatch use mean_weight=1.",
    ),
    Parameter(
        "budget", (), "$/h", FINITE, "none", "a bound on the risk, instead of a weight", replaces=("mu",)
    ),
    Parameter(
        "beta",
        (),
        "",
        Interval.parse("[0, 1)"),
        0.95,
        "the CVaR's level",
        remedy="It is a probability level such as 0.95.",
    ),
    Parameter(
        "mean_weight",
        (),
        "",
        Interval.parse("[0, 1]"),
        0.0,
        "the share of the mean shortfall cost in the risk; 1 is risk-neutral",
    ),
)

WIND = _table(
    Parameter(
        "scenarios",
        ("scenarios", "farms"),
        "MW",
        NOT_NEGATIVE,
        "required with farms",
        "what the farms might deliver",
        remedy="Wind cannot be negative: clip it at zero.",
    ),
    Parameter("probability", ("scenarios",), "", NOT_NEGATIVE, "equal", "each scenario's probability"),
    Parameter(
        "price",
        ("farms",),
        "$/MWh",
        NOT_NEGATIVE,
        "the farms'",
        "the first tier's shortfall price; deeper tiers keep their steps",
    ),
    Parameter(
        "scenario_price",
        ("scenarios", "farms"),
        "$/MWh",
        NOT_NEGATIVE,
        "none",
        "a first-tier price for each scenario",
        replaces=("price",),
    ),
    Parameter(
        "tier_price",
        ("farms", "tiers"),
        "$/MWh",
        NOT_NEGATIVE,
        "the farms'",
        "every tier's price, not falling",
        replaces=("price",),
    ),
    Parameter("fixed_wind", ("farms",), "MW", NOT_NEGATIVE, "none", "a commitment that is given, not chosen"),
)

GRID = _table(
    Parameter("load", ("buses",), "MW", FINITE, "the grid's", "the demand at each bus"),
)

# Given when a layer is made. They are plain numbers, without batch axes or gradients.
OPTIONS = _table(
    Parameter(
        "smoothing", (), "MW", NOT_NEGATIVE, 0.0, "the width over which the shortfall's kinks are rounded"
    ),
    Parameter("shed_price", (), "$/MWh", POSITIVE, "no shedding", "the price at which load may be shed"),
)

PARAMETERS = RISK | WIND | GRID | OPTIONS


def conflict(given: Collection[str], spelled: Callable[[str], str] = str) -> str | None:
    """What is wrong with giving these together, if anything. ``spelled`` can make flags of the names."""
    for name, parameter in PARAMETERS.items():
        for other in parameter.replaces:
            if name in given and other in given:
                return (
                    f"{spelled(other)} and {spelled(name)} were both given, but each replaces the other. "
                    "Give one."
                )
    return None


def overridden(settings: dict[str, float], changes: dict[str, float]) -> dict[str, float]:
    """``settings`` with ``changes``, less those that a change replaces or is replaced by."""
    kept = {name: value for name, value in settings.items() if not any(conflict((name, c)) for c in changes)}
    return kept | changes
