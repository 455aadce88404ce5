"""Each number that a layer takes, stated once. Checks, study keys, flags and the manual draw on this table.

Nothing here loads torch, so that ``diffopf --help`` can use it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from diffopf.checks.intervals import (
    FINITE,
    LEVEL,
    LEVEL_REMEDY,
    NOT_NEGATIVE,
    NOT_NEGATIVE_OR_INFINITE,
    POSITIVE,
    Interval,
)


@dataclass(frozen=True)
class Parameter:
    name: str
    axes: tuple[str, ...]  # those after the batch's; a layer of one period leaves out "periods"
    unit: str
    range: Interval
    default: float | str  # a number, or words for where the value comes from
    meaning: str
    replaces: tuple[str, ...] = ()  # these cannot be given with it
    remedy: str = ""  # for a value outside the range
    is_constant: bool = False  # it stands in the solver's matrix, so it has no batch axes and no gradient


def _table(*parameters: Parameter) -> dict[str, Parameter]:
    return {parameter.name: parameter for parameter in parameters}


def _constant(name: str, axes: tuple[str, ...], allowed: Interval, default: str, meaning: str) -> Parameter:
    return Parameter(name, axes, "", allowed, default, f"{meaning}; a constant", is_constant=True)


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
    Parameter("beta", (), "", LEVEL, 0.95, "the CVaR's level", remedy=LEVEL_REMEDY),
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
        ("scenarios", "periods", "farms"),
        "MW",
        NOT_NEGATIVE,
        "required with farms",
        "what the farms might deliver",
        remedy="Wind cannot be negative: clip it at zero.",
    ),
    Parameter("probability", ("scenarios",), "", NOT_NEGATIVE, "equal", "each scenario's probability"),
    Parameter(
        "price",
        ("periods", "farms"),
        "$/MWh",
        NOT_NEGATIVE,
        "the farms'",
        "the first tier's shortfall price; deeper tiers keep their steps",
    ),
    Parameter(
        "scenario_price",
        ("scenarios", "periods", "farms"),
        "$/MWh",
        NOT_NEGATIVE,
        "none",
        "a first-tier price for each scenario",
        replaces=("price",),
    ),
    Parameter(
        "tier_price",
        ("periods", "farms", "tiers"),
        "$/MWh",
        NOT_NEGATIVE,
        "the farms'",
        "every tier's price, not falling",
        replaces=("price",),
    ),
    Parameter(
        "capacity",
        ("periods", "farms"),
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        "the farms'",
        "the most a farm may commit",
    ),
    Parameter(
        "fixed_wind",
        ("periods", "farms"),
        "MW",
        NOT_NEGATIVE,
        "none",
        "a commitment that is given, not chosen",
    ),
)

_GENERATORS, _BRANCHES, _DC_LINES, _STORES = (
    ("periods", axis) for axis in ("generators", "branches", "dc_lines", "stores")
)
SWITCH = Interval.parse("[0, 1]")  # the range of what is True or False
_OWN = "the grid's"
_LOWER, _UPPER = Interval.parse("[-inf, inf)"), Interval.parse("(-inf, inf]")

GRID = _table(
    Parameter("load", ("periods", "buses"), "MW", FINITE, _OWN, "the demand at each bus"),
    Parameter("p_min", _GENERATORS, "MW", _LOWER, _OWN, "each generator's least output"),
    Parameter("p_max", _GENERATORS, "MW", _UPPER, _OWN, "its largest output"),
    Parameter(
        "linear_cost",
        _GENERATORS,
        "$/MWh",
        FINITE,
        _OWN,
        "its cost for each MW; the kinks of a piecewise cost keep their place and their rise",
    ),
    Parameter("quadratic_cost", _GENERATORS, "$/MW^2h", NOT_NEGATIVE, _OWN, "its cost for each MW squared"),
    Parameter(
        "on", _GENERATORS, "", SWITCH, "all run", "whether it runs; one that is off has no output and no cost"
    ),
    Parameter(
        "line_limit",
        _BRANCHES,
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        _OWN,
        "each branch's limit either way; inf, not 0, is none",
    ),
    Parameter(
        "outage_limit",
        _BRANCHES,
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        "the emergency rating, else the normal limit",
        "its limit after an outage",
    ),
)

# Only a layer of several periods takes these.
DAY = _table(
    Parameter(
        "ramp_up", ("generators",), "MW/h", NOT_NEGATIVE_OR_INFINITE, _OWN, "how fast each generator can rise"
    ),
    Parameter("ramp_down", ("generators",), "MW/h", NOT_NEGATIVE_OR_INFINITE, _OWN, "how fast it can fall"),
    Parameter(
        "max_rise",
        _GENERATORS,
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        "none",
        "its largest rise from the period before; `ramp_up` holds too",
    ),
    Parameter("max_fall", _GENERATORS, "MW", NOT_NEGATIVE_OR_INFINITE, "none", "its largest fall"),
    Parameter(
        "initial_generation",
        ("generators",),
        "MW",
        _UPPER,
        "the first period is free",
        "its output before the first period; inf leaves that generator free",
    ),
    Parameter(
        "dc_max_rise", _DC_LINES, "MW", NOT_NEGATIVE_OR_INFINITE, "none", "`max_rise` for each HVDC line"
    ),
    Parameter("dc_max_fall", _DC_LINES, "MW", NOT_NEGATIVE_OR_INFINITE, "none", "`max_fall` for it"),
    Parameter(
        "initial_dc_flow",
        ("dc_lines",),
        "MW",
        _UPPER,
        "the first period is free",
        "`initial_generation` for it",
    ),
    _constant("dc_efficiency", _DC_LINES, FINITE, _OWN, "the share of its flow that arrives"),
    Parameter(
        "storage_power",
        ("stores",),
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        "the stores'",
        "the most each store can discharge; its charging limit keeps its proportion",
    ),
    Parameter(
        "charge_max",
        _STORES,
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        "its power",
        "the most it can draw in a period, within its power",
    ),
    Parameter(
        "discharge_max", _STORES, "MW", NOT_NEGATIVE_OR_INFINITE, "its power", "the same for its discharge"
    ),
    Parameter(
        "storage_energy", ("stores",), "MWh", NOT_NEGATIVE_OR_INFINITE, "the stores'", "the most it can hold"
    ),
    Parameter(
        "initial_energy",
        ("stores",),
        "MWh",
        FINITE,
        "the stores', else cyclic",
        "its level before the first period",
    ),
    Parameter(
        "final_energy", ("stores",), "MWh", FINITE, "free, or cyclic", "its level after the last period"
    ),
    Parameter("energy_min", _STORES, "MWh", _LOWER, "the stores'", "its least level at each period's end"),
    Parameter("energy_max", _STORES, "MWh", _UPPER, "the most it can hold", "its highest level there"),
    Parameter(
        "inflow",
        _STORES,
        "MW",
        FINITE,
        0.0,
        "what flows into it from outside the grid, and can be spilled",
    ),
    Parameter("spill_cost", _STORES, "$/MWh", FINITE, 0.0, "the cost of spilling"),
    _constant(
        "charge_efficiency",
        _STORES,
        Interval.parse("[0, 1]"),
        "the stores'",
        "the share of its charge that is stored",
    ),
    _constant(
        "discharge_efficiency",
        _STORES,
        Interval.parse("(0, 1]"),
        "the stores'",
        "the share of what it releases that is delivered",
    ),
    _constant(
        "standing_loss",
        _STORES,
        Interval.parse("[0, 1)"),
        "the stores'",
        "the share of its energy that it loses in an hour",
    ),
    Parameter(
        "total_min",
        ("totals",),
        "the file's",
        _LOWER,
        "none",
        "the least of each sum over all periods in `grid.totals`",
    ),
    Parameter("total_max", ("totals",), "the file's", _UPPER, "none", "the most, such as a cap on CO2"),
)

_ZONES, _RESERVES = ("periods", "zones"), "the reserves'"

# Only a layer with reserves takes these.
RESERVE = _table(
    Parameter(
        "up_requirement", _ZONES, "MW", NOT_NEGATIVE, _RESERVES, "the upward reserve that a zone must hold"
    ),
    Parameter("down_requirement", _ZONES, "MW", NOT_NEGATIVE, _RESERVES, "the downward reserve"),
    Parameter(
        "up_cost",
        _GENERATORS,
        "$/MWh",
        NOT_NEGATIVE,
        _RESERVES,
        "the cost of holding a MW of upward reserve for an hour",
    ),
    Parameter("down_cost", _GENERATORS, "$/MWh", NOT_NEGATIVE, _RESERVES, "the same for downward reserve"),
    Parameter(
        "up_limit",
        _GENERATORS,
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        _RESERVES,
        "the most upward reserve that it can hold",
    ),
    Parameter(
        "down_limit", _GENERATORS, "MW", NOT_NEGATIVE_OR_INFINITE, _RESERVES, "the most downward reserve"
    ),
)

# Only a TwoStageLayer takes these.
SCENARIO = _table(
    Parameter(
        "scenario_load",
        ("scenarios", "periods", "buses"),
        "MW",
        FINITE,
        "`load`",
        "the demand in each scenario",
    ),
    Parameter(
        "scenario_p_max",
        ("scenarios", "periods", "generators"),
        "MW",
        _UPPER,
        "`p_max`",
        "what each generator has available in each scenario",
    ),
)

# Given when a layer is made. They are plain numbers, without batch axes or gradients.
OPTIONS = _table(
    Parameter(
        "smoothing", (), "MW", NOT_NEGATIVE, 0.0, "the width over which the shortfall's kinks are rounded"
    ),
    Parameter("shed_price", (), "$/MWh", POSITIVE, "no shedding", "the price at which load may be shed"),
)

# A RedispatchLayer's call takes the first of these, with those of GRID. It is made with the others.
REAL_TIME = _table(
    Parameter(
        "actual",
        ("periods", "farms"),
        "MW",
        NOT_NEGATIVE,
        "required with farms",
        "the wind that came",
        remedy="Wind cannot be negative: clip it at zero.",
    ),
    Parameter(
        "reach",
        ("generators",),
        "MW",
        NOT_NEGATIVE_OR_INFINITE,
        "required",
        "how far each generator can move from its plan",
    ),
    Parameter("up_premium", ("generators",), "$/MWh", NOT_NEGATIVE, 0.0, "paid on each MW moved up"),
    Parameter("down_premium", ("generators",), "$/MWh", NOT_NEGATIVE, 0.0, "paid on each MW moved down"),
)

ARGUMENTS = RISK | WIND | GRID | DAY | RESERVE  # of a plan's call
TWO_STAGE = {
    *SCENARIO,
    *GRID,
    *RESERVE,
    "scenarios",
    "probability",
    "capacity",
    "fixed_wind",
    "beta",
    "mean_weight",
}
PARAMETERS = ARGUMENTS | SCENARIO | OPTIONS | REAL_TIME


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
