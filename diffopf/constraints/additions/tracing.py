"""Calling a user's function, checking what it returns, and recognizing a program that was seen before."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from diffopf.checks.intervals import Interval
from diffopf.constraints.additions.family import Value
from diffopf.errors import InputError

POSITIONAL = ("generation", "wind", "flow")
# What a function can ask for by keyword, and what a layer needs in order to have it.
ON_REQUEST = {
    "dc_flow": "",
    "shed": "shed_price",
    **dict.fromkeys(("charge", "discharge", "energy", "spill"), "several periods and storage"),
    **dict.fromkeys(("up_reserve", "down_reserve"), "reserves"),
}
_PLAIN = {"nonneg", "nonpos", "pos", "neg", "bounds"}


class Traced(NamedTuple):
    quantities: dict[str, cp.Variable]
    cost: cp.Expression
    rules: list[cp.Constraint]
    variables: list[cp.Variable]  # the user's own
    parameters: dict[str, cp.Parameter]  # by their names among a call's tensors
    digest: bytes  # equal for two programs that differ only in their parameters' values


def trace(function: Callable[..., Any], shapes: Mapping[str, tuple[int, ...]]) -> Traced:
    """``shapes`` has every quantity of the layer."""
    asked = _requests(function, shapes)
    quantities = {name: cp.Variable(shapes[name], name=name) for name in (*POSITIONAL, *asked)}
    try:
        returned = function(*(quantities[name] for name in POSITIONAL), **{n: quantities[n] for n in asked})
    except (RuntimeError, TypeError) as error:
        if "tensor" not in str(error).lower():
            raise
        raise InputError(
            "constraints put a torch tensor into a CVXPY expression, where it can have no gradient. Write "
            'cp.Parameter(name="cap") in its place, and call the layer with parameters={"cap": tensor}.'
        ) from error
    cost, rules = _cost_and_rules(returned)
    leaves: dict[int, Any] = {variable.id: variable for variable in quantities.values()}
    pieces = repr(
        [shapes, asked, *_pieces([cost, rules], leaves, {key: at for at, key in enumerate(leaves)})]
    )
    own = list(leaves.values())[len(quantities) :]
    variables = [leaf for leaf in own if isinstance(leaf, cp.Variable)]
    parameters = [leaf for leaf in own if isinstance(leaf, cp.Parameter)]
    for kind, names in (("variables", variables), ("parameters", parameters)):
        given = list(filter(None, map(name_of, names)))
        if repeated := [name for name in given if given.count(name) > 1]:
            raise InputError(
                f"constraints have two {kind} named {repeated[0]!r}. Give each a name of its own."
            )
    keys = [f"parameters[{name_of(parameter) or at!r}]" for at, parameter in enumerate(parameters)]
    digest = hashlib.sha256(pieces.encode()).digest()
    return Traced(quantities, cost, rules, variables, dict(zip(keys, parameters, strict=True)), digest)


def parameter_values(traced: Traced, given: Mapping[str, Any]) -> dict[str, Value]:
    """Each parameter's value, from the call's ``parameters`` or else its own."""
    names = list(filter(None, map(name_of, traced.parameters.values())))
    for name in given:
        if name not in names:
            close = get_close_matches(str(name), names, n=1)
            known = (
                f"Its parameters are {', '.join(map(repr, names))}."
                if names
                else "It has no named parameter."
            )
            raise InputError(
                f"parameters names {name!r}, but no cp.Parameter in constraints has that name. "
                + (f"Did you mean {close[0]!r}?" if close else known)
            )
    values = {}
    for key, parameter in traced.parameters.items():
        value = given.get(name_of(parameter))
        if value is None and (value := parameter.value) is None:
            raise InputError(
                f"The parameter {parameter.name()!r} in constraints has no value. Set its value, or name it "
                'as in cp.Parameter(name="cap") and call the layer with parameters={"cap": ...}.'
            )
        low, high = 0.0 if parameter.is_nonneg() else -np.inf, 0.0 if parameter.is_nonpos() else np.inf
        values[key] = Value(value, parameter.shape, Interval(low, high, False, False))
    return values


def name_of(leaf: cp.Variable | cp.Parameter) -> str:
    """Empty unless the user gave one."""
    return "" if leaf.name() in (f"var{leaf.id}", f"param{leaf.id}") else leaf.name()


def is_plain(leaf: cp.Variable | cp.Parameter) -> bool:
    """Whether CVXPY keeps a number for each of its entries, which it does not for a symmetric one, say."""
    return all(key in _PLAIN or value is None or value is False for key, value in leaf.attributes.items())


def _requests(function: Callable[..., Any], shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """A keyword with a default of its own, other than None, is a setting of the function's and no request."""
    asked, signature = [], inspect.signature(function)
    by_keyword = {name: None for name, own in signature.parameters.items() if own.kind is own.KEYWORD_ONLY}
    try:
        bound = signature.bind(*POSITIONAL, **by_keyword).arguments
    except TypeError:
        bound = None
    if bound is None or any(bound.get(name, name) != name for name in POSITIONAL):
        raise InputError(
            f"constraints must take (generation, wind, flow) in that order, but takes {signature}. "
            "Ask for more by keyword, after a *."
        )
    for name, parameter in signature.parameters.items():
        is_required = parameter.default is parameter.empty
        if parameter.kind is not parameter.KEYWORD_ONLY or not (is_required or parameter.default is None):
            continue
        if name in ON_REQUEST and name in shapes:
            asked.append(name)
        elif is_required and name in ON_REQUEST:
            raise InputError(f"constraints ask for {name}, which only a layer with {ON_REQUEST[name]} has.")
        elif is_required:
            raise InputError(f"constraints ask for {name}, but can only ask for {', '.join(ON_REQUEST)}.")
    return asked


def _cost_and_rules(returned: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
    cost: cp.Expression = cp.Constant(0.0)
    if isinstance(returned, cp.Problem):
        objective, returned = returned.objective, returned.constraints
        cost = -objective.expr if isinstance(objective, cp.Maximize) else objective.expr
    rules = list(returned) if isinstance(returned, list | tuple) else [returned]
    for position, rule in enumerate(rules):
        if not isinstance(rule, cp.Constraint):
            raise InputError(f"constraints must return CVXPY constraints, but item {position} is {rule!r}.")
    return cost, rules


def _pieces(node: Any, leaves: dict[int, Any], order: dict[int, int]) -> Iterator[Any]:
    """All that tells one program from another. Variables and parameters go by the order of first use."""
    if isinstance(node, cp.Variable | cp.Parameter):
        if node.id not in leaves:
            leaves[node.id], order[node.id] = node, len(order)
            yield type(node).__name__, node.shape, name_of(node)
            yield from _pieces(
                [item for item in node.attributes.items() if item[1] is not False], leaves, order
            )
        yield order[node.id]
    elif isinstance(node, cp.Constant):
        yield from _pieces(node.value, leaves, order)
    elif sparse.issparse(node):
        entries = sparse.coo_array(node)
        yield from _pieces([node.shape, entries.coords, entries.data], leaves, order)
    elif isinstance(node, np.ndarray):
        if node.dtype.kind == "f" and np.isnan(node).any():
            raise InputError("constraints hold a NaN. Look for a missing value among their numbers.")
        yield node.shape, node.dtype.str, hashlib.sha256(node.tobytes()).digest()
    elif isinstance(node, list | tuple):
        yield "list", len(node)
        for part in node:
            yield from _pieces(part, leaves, order)
    elif hasattr(node, "get_data"):  # by CVXPY's rule, that and its arguments are enough to copy a node
        data = node.get_data()
        yield type(node).__name__
        yield from _pieces([node.args, data[:-1] if isinstance(node, cp.Constraint) else data], leaves, order)
    else:
        yield node
