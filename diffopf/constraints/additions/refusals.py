"""What a user's program may not hold, and which of its parts does."""

from collections.abc import Iterator

import cvxpy as cp

from diffopf.constraints.additions.matrices import Matrices, matrices_of
from diffopf.constraints.additions.tracing import Traced
from diffopf.errors import InputError

_SHOWN = 70  # characters of a constraint
_PARAMETER_KINDS = {"nonneg", "nonpos", "pos", "neg", "bounds", "integer", "boolean"}


def describe(position: int, rule: cp.Constraint) -> str:
    text = " ".join(str(rule).split())
    if len(text) > _SHOWN:
        text = f"{text[: _SHOWN // 2]} ... {text[-_SHOWN // 2 :]}"
    return f"constraint {position} ({text})"


def _parts(traced: Traced) -> Iterator[tuple[str, cp.Expression, list[cp.Constraint]]]:
    """Each constraint and then the cost, as a program of its own."""
    for position, rule in enumerate(traced.rules):
        yield describe(position, rule), cp.Constant(0.0), [rule]
    yield "the cost", traced.cost, []


def require_convex(traced: Traced) -> None:
    for parameter in traced.parameters.values():
        if odd := [
            k
            for k, v in parameter.attributes.items()
            if v is not None and v is not False and k not in _PARAMETER_KINDS
        ]:
            raise InputError(f"The parameter {parameter.name()!r} is declared {odd[0]}. Declare a plain one.")
    for what, cost, rules in _parts(traced):
        alone = cp.Problem(cp.Minimize(cost), rules)
        if alone.is_mixed_integer():
            raise InputError(
                f"constraints must be convex to have a gradient, but {what} has an integer variable."
            )
        if not alone.is_dcp():
            hint = " A parameter that weights a convex term needs nonneg=True." * bool(alone.parameters())
            raise InputError(f"constraints must be convex by CVXPY's rules, but {what} is not.{hint}")
        if not alone.is_dpp():
            raise InputError(
                f"In constraints, {what} is not affine in its parameters. Compute such a term in torch, "
                "and pass it as one parameter. If one weights a term that holds another, give that term a "
                "variable of its own."
            )


def require_solvable(traced: Traced, whole: Matrices, takes_cones: bool) -> None:
    if fault := _fault(whole, takes_cones):
        for what, cost, rules in _parts(traced):
            if own := _fault(matrices_of(traced, cost, rules), takes_cones):
                raise InputError(f"In constraints, {what} {own}")
        raise InputError(f"In constraints, a part {fault}")


def _fault(matrices: Matrices, takes_cones: bool) -> str | None:
    dims = matrices.dims
    if dims.exp or dims.psd or dims.p3d or dims.pnd:
        return (
            "needs an exponential, power or semidefinite cone. Even backend='cvxpy' takes only linear, "
            "convex quadratic and second-order cone terms. Approximate it piecewise."
        )
    if not matrices.has_constant_matrix:
        return (
            "has a parameter that multiplies a variable. Parameters can stand in right sides, bounds and "
            "costs only, with backend='cvxpy' too. Use plain numbers for the coefficients."
        )
    if not takes_cones and (dims.soc or not matrices.is_separable):
        return (
            "does not reduce to linear rows and a sum of squares in the cost, as abs, pos, max and "
            "sum_squares do. Use backend='cvxpy', which also takes quadratic constraints and norms."
        )
    return None
