"""Each number that a layer takes, stated once. Checks, study keys, flags and the manual draw on this table.

Nothing here loads torch, so that ``diffopf --help`` can use it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from diffopf.checks import intervals
from diffopf.checks.intervals import FINITE, NOT_NEGATIVE, NOT_NEGATIVE_OR_INFINITE, POSITIVE, Interval


@dataclass(frozen=True)
class Parameter:
    name: str
    axes: tuple[str, ...]  # those after the batch's; a layer of one period leaves out "periods"
    default: float | str  # a number, or words for where the value comes from
    meaning: str
    unit: str
    range: Interval
    remedy: str = ""  # for a value outside the range
    replaces: tuple[str, ...] = ()  # these cannot be given with it
    is_constant: bool = False  # it stands in the solver's matrix, so it has no batch axes and no gradient


def _table(*parameters: Parameter) -> dict[str, Parameter]:
    return {parameter.name: parameter for parameter in parameters}


def _constant(name: str, axes: tuple[str, ...], default: str, meaning: str, allowed: Interval) -> Parameter:
    return Parameter(name, axes, default, f"{meaning}; a constant", "", allowed, is_constant=True)


SWITCH = Interval.parse("[0, 1]")  # the range of what is True or False
_SHARE, _LOWER, _UPPER = map(Interval.parse, ("[0, 1]", "[-inf, inf)", "(-inf, inf]"))

# The kinds of number that several parameters share. Each makes a row from a name, axes, default and meaning.
_share = partial(Parameter, unit="", range=_SHARE)
_power = partial(Parameter, unit="MW", range=NOT_NEGATIVE)
_wind = partial(_power, remedy="Wind cannot be negative: clip it at zero.")
_net_power = partial(Parameter, unit="MW", range=FINITE)
_output = partial(Parameter, unit="MW", range=_UPPER)
_limit = partial(Parameter, unit="MW", range=NOT_NEGATIVE_OR_INFINITE)
_ramp = partial(Parameter, unit="MW/h", range=NOT_NEGATIVE_OR_INFINITE)
_energy = partial(Parameter, unit="MWh", range=FINITE)
_price = partial(Parameter, unit="$/MWh", range=NOT_NEGATIVE)
_cost = partial(Parameter, unit="$/MWh", range=FINITE)

_FARMS, _GENERATORS, _BRANCHES, _DC_LINES, _STORES, _ZONES = (
    ("periods", axis) for axis in ("farms", "generators", "branches", "dc_lines", "stores", "zones")
)
_PATHS = ("scenarios", *_FARMS)
_OWN, _OF_FARMS, _OF_STORES, _OF_RESERVES = "the grid's", "the farms'", "the stores'", "the reserves'"
_FREE = "the first period is free"

# One number each, so studies, flags and policies can hold them too.
RISK = _table(
    Parameter(
        "mu", (), 1.0, "the weight on risk", "", POSITIVE, "For risk-neutral dispatch use mean_weight=1."
    ),
    Parameter(
        "budget", (), "none", "a bound on the risk, instead of a weight", "$/h", FINITE, replaces=("mu",)
    ),
    Parameter("beta", (), 0.95, "the CVaR's level", "", intervals.LEVEL, intervals.LEVEL_REMEDY),
    _share("mean_weight", (), 0.0, "the share of the mean shortfall cost in the risk; 1 is risk-neutral"),
)

WIND = _table(
    _wind("scenarios", _PATHS, "required with farms", "what the farms might deliver"),
    Parameter("probability", ("scenarios",), "equal", "each scenario's probability", "", NOT_NEGATIVE),
    _price("price", _FARMS, _OF_FARMS, "the first tier's shortfall price; deeper tiers keep their steps"),
    _price("scenario_price", _PATHS, "none", "a first-tier price for each scenario", replaces=("price",)),
    _price(
        "tier_price", (*_FARMS, "tiers"), _OF_FARMS, "every tier's price, not falling", replaces=("price",)
    ),
    _limit("capacity", _FARMS, _OF_FARMS, "the most a farm may commit"),
    _power("fixed_wind", _FARMS, "none", "a commitment that is given, not chosen"),
)

GRID = _table(
    _net_power("load", ("periods", "buses"), _OWN, "the demand at each bus"),
    Parameter("p_min", _GENERATORS, _OWN, "each generator's least output", "MW", _LOWER),
    _output("p_max", _GENERATORS, _OWN, "its largest output"),
    _cost(
        "linear_cost",
        _GENERATORS,
        _OWN,
        "its cost for each MW; the kinks of a piecewise cost keep their place and their rise",
    ),
    Parameter("quadratic_cost", _GENERATORS, _OWN, "its cost for each MW squared", "$/MW^2h", NOT_NEGATIVE),
    Parameter(
        "on", _GENERATORS, "all run", "whether it runs; one that is off has no output and no cost", "", SWITCH
    ),
    _limit("line_limit", _BRANCHES, _OWN, "each branch's limit either way; inf, not 0, is none"),
    _limit(
        "outage_limit", _BRANCHES, "the emergency rating, else the normal limit", "its limit after an outage"
    ),
)

# Only a layer of several periods takes these.
DAY = _table(
    _ramp("ramp_up", ("generators",), _OWN, "how fast each generator can rise"),
    _ramp("ramp_down", ("generators",), _OWN, "how fast it can fall"),
    _limit("max_rise", _GENERATORS, "none", "its largest rise from the period before; `ramp_up` holds too"),
    _limit("max_fall", _GENERATORS, "none", "its largest fall"),
    _output(
        "initial_generation",
        ("generators",),
        _FREE,
        "its output before the first period; inf leaves that generator free",
    ),
    _limit("dc_max_rise", _DC_LINES, "none", "`max_rise` for each HVDC line"),
    _limit("dc_max_fall", _DC_LINES, "none", "`max_fall` for it"),
    _output("initial_dc_flow", ("dc_lines",), _FREE, "`initial_generation` for it"),
    _constant("dc_efficiency", _DC_LINES, _OWN, "the share of its flow that arrives", FINITE),
    _limit(
        "storage_power",
        ("stores",),
        _OF_STORES,
        "the most each store can discharge; its charging limit keeps its proportion",
    ),
    _limit("charge_max", _STORES, "its power", "the most it can draw in a period, within its power"),
    _limit("discharge_max", _STORES, "its power", "the same for its discharge"),
    _limit("storage_energy", ("stores",), _OF_STORES, "the most it can hold", unit="MWh"),
    _energy("initial_energy", ("stores",), "the stores', else cyclic", "its level before the first period"),
    _energy("final_energy", ("stores",), "free, or cyclic", "its level after the last period"),
    _energy("energy_min", _STORES, _OF_STORES, "its least level at each period's end", range=_LOWER),
    _energy("energy_max", _STORES, "the most it can hold", "its highest level there", range=_UPPER),
    _net_power("inflow", _STORES, 0.0, "what flows into it from outside the grid, and can be spilled"),
    _cost("spill_cost", _STORES, 0.0, "the cost of spilling"),
    _constant("charge_efficiency", _STORES, _OF_STORES, "the share of its charge that is stored", _SHARE),
    _constant(
        "discharge_efficiency",
        _STORES,
        _OF_STORES,
        "the share of what it releases that is delivered",
        intervals.EFFICIENCY,
    ),
    _constant(
        "standing_loss",
        _STORES,
        _OF_STORES,
        "the share of its energy that it loses in an hour",
        intervals.LOSS,
    ),
    Parameter(
        "total_min",
        ("totals",),
        "none",
        "the least of each sum over all periods in `grid.totals`",
        "the file's",
        _LOWER,
    ),
    Parameter("total_max", ("totals",), "none", "the most, such as a cap on CO2", "the file's", _UPPER),
)

# Only a layer with reserves takes these.
RESERVE = _table(
    _power("up_requirement", _ZONES, _OF_RESERVES, "the upward reserve that a zone must hold"),
    _power("down_requirement", _ZONES, _OF_RESERVES, "the downward reserve"),
    _price("up_cost", _GENERATORS, _OF_RESERVES, "the cost of holding a MW of upward reserve for an hour"),
    _price("down_cost", _GENERATORS, _OF_RESERVES, "the same for downward reserve"),
    _limit("up_limit", _GENERATORS, _OF_RESERVES, "the most upward reserve that it can hold"),
    _limit("down_limit", _GENERATORS, _OF_RESERVES, "the most downward reserve"),
)

# Only a TwoStageLayer takes these.
SCENARIO = _table(
    _net_power("scenario_load", ("scenarios", "periods", "buses"), "`load`", "the demand in each scenario"),
    _output(
        "scenario_p_max",
        ("scenarios", *_GENERATORS),
        "`p_max`",
        "what each generator has available in each scenario",
    ),
)

# Given when a layer is made. They are plain numbers, without batch axes or gradients.
OPTIONS = _table(
    _power("smoothing", (), 0.0, "the width over which the shortfall's kinks are rounded"),
    _price("shed_price", (), "no shedding", "the price at which load may be shed", range=POSITIVE),
)

# A RedispatchLayer's call takes the first of these, with those of GRID. It is made with the others.
REAL_TIME = _table(
    _wind("actual", _FARMS, "required with farms", "the wind that came"),
    _limit("reach", ("generators",), "required", "how far each generator can move from its plan"),
    _price("up_premium", ("generators",), 0.0, "paid on each MW moved up"),
    _price("down_premium", ("generators",), 0.0, "paid on each MW moved down"),
)

ARGUMENTS = RISK | WIND | GRID | DAY | RESERVE  # of a plan's call
_UNPRICED_WIND = ("scenarios", "probability", "capacity", "fixed_wind")
TWO_STAGE = {*SCENARIO, *GRID, *RESERVE, *_UNPRICED_WIND, "beta", "mean_weight"}
PARAMETERS = ARGUMENTS | SCENARIO | OPTIONS | REAL_TIME


def conflict(given: Collection[str], spelled: Callable[[str], str] = str) -> str | None:
    """What is wrong with giving these together, if anything. ``spelled`` can make flags of the names."""
    for name, parameter in PARAMETERS.items():
        for other in parameter.replaces:
            if name in given and other in given:
                both = f"{spelled(other)} and {spelled(name)}"
                return f"{both} were both given, but each replaces the other. Give one."
    return None


def overridden(settings: dict[str, float], changes: dict[str, float]) -> dict[str, float]:
    """``settings`` with ``changes``, less those that a change replaces or is replaced by."""
    kept = {name: value for name, value in settings.items() if not any(conflict((name, c)) for c in changes)}
    return kept | changes
