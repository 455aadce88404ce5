"""CVXPY's matrices of a program. Only this file knows how CVXPY lays them out.

It gives rows ``A v + b`` in a cone and the cost ``q . v + v' P v / 2 + d``, each as a sparse map from the
parameters.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from diffopf.constraints.additions.tracing import Traced
from diffopf.grid.model import Floats, Ints
from diffopf.grid.power_flow import selection


class Matrices(NamedTuple):
    """matrix v <= upper. All but the matrix are maps [entries, flat parameters and a 1]."""

    matrix: sparse.csr_array
    upper: sparse.csr_array
    linear: sparse.csr_array  # its last entry is the constant
    curvature: sparse.csr_array
    dims: Any  # CVXPY's sizes of the cones
    is_separable: bool
    has_constant_matrix: bool
    columns: dict[int, Ints]  # of each variable by its id, in its shape
    rows: list[Ints]  # of each rule, in its shape
    anchor: int  # the column of a variable that stands for nothing


def matrices_of(
    traced: Traced, cost: cp.Expression, rules: list[cp.Constraint], squares: bool = True
) -> Matrices:
    # CVXPY gives no matrices for a program without a variable or without a row.
    anchor = cp.Variable()
    problem = cp.Problem(cp.Minimize(cost), [*rules, anchor >= 0])
    data, chain, _ = problem.get_problem_data(
        cp.CLARABEL, solver_opts={"use_quad_obj": squares}, canon_backend=cp.COO_CANON_BACKEND
    )
    program = data["param_prob"]
    height, width = program.constr_size, program.x.size

    def entries(start: int, shape: tuple[int, ...]) -> Ints:
        return start + np.arange(np.prod(shape, dtype=np.int64)).reshape(shape, order="F")

    starts, renamed = program.param_id_to_col, chain.compose_param_id_map()
    # A parameter that is not in this program gets -1, and so no entry.
    places = (
        entries(starts[renamed.get(p.id, [p.id])[0]], p.shape) if p.id in starts else np.full(p.shape, -1)
        for p in traced.parameters.values()
    )
    order = np.hstack([*map(np.ravel, places), program.total_param_size])
    picked = selection(order.clip(min=0), program.total_param_size + 1)
    to_flat = (sparse.diags_array(1.0 * (order >= 0)) @ picked).T

    def cut(tensor: Any, size: int) -> tuple[Floats, Ints, Ints, Ints]:
        """A map to a matrix with ``size`` rows: each entry's value, row, column and parameter."""
        found = sparse.coo_array(sparse.coo_array(tensor).tocsc() @ to_flat)
        found.eliminate_zeros()
        column, row = np.divmod(found.row.astype(np.int64), size)
        return found.data, row, column, found.col

    value, row, column, parameter = cut(program.A, height)
    in_matrix, is_one = column < width, parameter == len(order) - 1
    matrix = sparse.csr_array((-value[in_matrix], (row[in_matrix], column[in_matrix])), (height, width))
    upper = sparse.csr_array(
        (value[~in_matrix], (row[~in_matrix], parameter[~in_matrix])), (height, len(order))
    )
    value, row, column, parameter = cut(
        sparse.csc_array((1, to_flat.shape[0])) if program.P is None else program.P, width
    )
    renamed, ids = chain.compose_var_id_map(), [rule.id for rule in program.constraints]
    tops = dict(zip(ids, np.cumsum([0, *(rule.size for rule in program.constraints)]).tolist(), strict=False))
    moved, starts = chain.compose_constr_id_map(), program.var_id_to_col
    columns = {
        variable.id: entries(starts.get(renamed.get(variable.id, [variable.id])[0], 0), variable.shape)
        for variable in problem.variables()
    }
    rows = [
        entries(
            tops.get(moved.get(rule.id, rule.id), 0), (rule.size,) if isinstance(rule, cp.SOC) else rule.shape
        )
        for rule in rules
    ]
    return Matrices(
        matrix,
        upper,
        linear=sparse.csr_array(program.q @ to_flat),
        curvature=sparse.csr_array((value, (row, parameter)), (width, len(order))),
        dims=program.cone_dims,
        is_separable=bool((row == column).all()),
        has_constant_matrix=bool(is_one[in_matrix].all()),
        columns=columns,
        rows=rows,
        anchor=int(columns[anchor.id]),
    )
