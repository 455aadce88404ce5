"""A layer's ``constraints`` in one call. The function is called anew each time, so it is never out of date.

CVXPY is slow to import, so only a layer with constraints does that.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from diffopf.constraints.additions.family import Addition, Value
from diffopf.errors import InputError
from diffopf.layer.call.system import System

if TYPE_CHECKING:
    from diffopf.constraints.additions.tracing import Traced


def checked_parameters(system: System, parameters: object) -> Mapping[str, Any]:
    if not isinstance(parameters, Mapping):
        raise InputError(
            f'parameters must be a dict such as {{"cap": tensor}}, but is a {type(parameters).__name__}.'
        )
    if parameters and system.constraints is None:
        raise InputError("parameters were given without constraints. Make the layer with constraints=.")
    return parameters


def users_program(
    system: System, periods: int, given: Mapping[str, Any]
) -> tuple[Addition, dict[str, Value]]:
    """The program's rows, and its parameters' values under their names among the call's tensors."""
    from diffopf.constraints.additions.tracing import parameter_values

    addition, traced = reduced(system, periods)
    return addition, parameter_values(traced, given)


def reduced(system: System, periods: int) -> tuple[Addition, "Traced"]:
    from diffopf.constraints.additions.reduction import addition_of
    from diffopf.constraints.additions.tracing import trace

    assert system.constraints is not None
    network, axis = system.network, () if system.period_hours is None else (periods,)
    counts = {"generation": network.generator_count, "wind": network.farm_count, "flow": network.branch_count}
    counts["dc_flow"] = len(system.grid.dc_lines.from_bus)
    if network.shed_price is not None:
        counts["shed"] = network.bus_count
    if system.storage is not None:
        counts |= dict.fromkeys(("charge", "discharge", "energy", "spill"), network.store_count)
    if system.reserves is not None:
        counts |= dict.fromkeys(("up_reserve", "down_reserve"), network.generator_count)
    traced = trace(system.constraints, {name: (*axis, count) for name, count in counts.items()})
    return addition_of(traced, system.takes_cones), traced
