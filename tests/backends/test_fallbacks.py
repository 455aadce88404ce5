"""Plain calls still work, with one warning, where Numba or a private call of torch does not."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support.secure_cases import random_day, random_hour
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import diffopf
from diffopf.backends import rows
from diffopf.backends.native import densely, placement
from diffopf.backends.native.compiled import batches, cache
from diffopf.checks import tracing

CASES = {"hour": lambda: random_hour(0), "day": lambda: random_day("quantities", 0)}


@pytest.fixture(autouse=True)
def days_are_sparse(monkeypatch):
    monkeypatch.setattr(rows, "LEAST_SPARSE_WORK", 0)


def results(case):
    leaves = case.leaves()
    out = case.layer()(**leaves)
    return out.wind, out.lmp, *torch.autograd.grad(out.objective + out.wind.sum(), list(leaves.values()))


def refuse(*_, **__):
    raise AttributeError("Numba has changed")


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("hour", "solve_members"), ("hour", "differentiate_members"), ("day", "differentiate_members")],
)
def test_kernels_that_do_not_compile_give_way_to_torch(name, kernel, monkeypatch):
    case = CASES[name]()
    expected = results(case)
    monkeypatch.setattr(placement, "COMPILED", placement.CompiledKernels())
    monkeypatch.setattr(getattr(batches, kernel)._function, "_variants", {})
    monkeypatch.setattr(cache.numba, "njit", refuse)
    with pytest.warns(diffopf.DiffopfWarning, match="not available.*Numba has changed") as caught:
        for _ in range(2):
            assert_close(results(case), expected, rtol=1e-5, atol=1e-4)
    assert len(caught) == 1


def test_a_numba_that_cannot_be_imported_gives_way_to_torch(monkeypatch):
    case = CASES["day"]()
    expected = results(case)
    monkeypatch.setattr(placement, "COMPILED", placement.CompiledKernels())
    monkeypatch.setattr(placement, "import_module", refuse)
    with pytest.warns(diffopf.DiffopfWarning, match="not available") as caught:
        assert_close(results(case), expected, rtol=1e-5, atol=1e-4)
    assert [warning.filename for warning in caught] == [__file__]


def test_dense_pieces_fit_in_memory_or_are_refused(monkeypatch):
    case = CASES["day"]()
    call = case.call | {"mu": torch.tensor([0.8, 1.0, 1.3], dtype=torch.float64)}
    expected, sizes, solve = case.layer()(**call).objective, [], densely.kernels.solve
    monkeypatch.setattr(placement.COMPILED, "working", False)
    monkeypatch.setattr(
        densely.kernels,
        "solve",
        lambda problem, *rest: sizes.append(len(problem.rhs)) or solve(problem, *rest),
    )
    monkeypatch.setattr(densely, "_bytes_for_one", lambda _: densely.MOST_BYTES // 2)
    assert_close(case.layer()(**call).objective, expected)
    assert set(sizes) == {1, 2}
    monkeypatch.setattr(densely, "_bytes_for_one", lambda _: densely.MOST_BYTES + 1)
    with pytest.raises(diffopf.SolverError, match=r"GiB of memory.*backend='cvxpy'"):
        case.layer()(**call)


BARE = """
import sys, warnings, torch, torch._dynamo
sys.modules["numba"] = None
removed = [(torch, "_disable_dynamo"), (torch, "_add_batch_dim")]
removed.append((torch._C, "_are_functorch_transforms_active"))
kept = [getattr(*place) for place in removed]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for place in removed:
        delattr(*place)
    import diffopf.layer.dispatch
    for place, value in zip(removed, kept):  # torch itself needs them
        setattr(*place, value)
    from support.secure_cases import random_hour
    case = random_hour(0)
    for _ in range(2):
        load = torch.tensor(case.grid.load, requires_grad=True)
        out = case.layer()(**case.call | {"load": load})
        out.objective.backward()
        torch.testing.assert_close(load.grad, out.lmp, rtol=1e-5, atol=1e-5)
print(out.objective.item(), *(w.message for w in caught if w.category is diffopf.DiffopfWarning), sep="\\n")
"""


@pytest.mark.slow
def test_a_process_without_numba_and_torchs_private_calls():
    done = subprocess.run(
        [sys.executable, "-c", BARE], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    (objective, of_torch, of_numba), case = done.stdout.splitlines(), random_hour(0)
    assert float(objective) == pytest.approx(case.layer()(**case.call).objective.item())
    assert "lacks torch._C._are_functorch_transforms_active, torch._add_batch_dim" in of_torch
    assert "compiled solver is not available (ModuleNotFoundError" in of_numba


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own transforms load it
@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
def test_transforms_are_refused_without_torchs_private_calls(backend, monkeypatch):
    case = random_hour(0)
    layer, load = case.layer(backend), torch.tensor(case.grid.load)

    def wind(load):
        return layer(**case.call | {"load": load}).wind

    expected = jacobian(wind, load)
    monkeypatch.setattr(tracing, "MISSING", ["torch._gone"])
    for name in ("_transforms_active", "_is_wrapped", "_unwrapped", "_is_batched"):
        monkeypatch.setattr(tracing, name, None)
    assert_close(jacobian(wind, load), expected)
    for transformed in (
        torch.func.jacrev(wind),
        torch.func.vmap(wind),
        torch.func.grad(diffopf.cvar),
        lambda load: jacobian(wind, load, vectorize=True),
    ):
        with pytest.raises(diffopf.DiffopfError, match=r"lacks torch\._gone.*Use backward"):
            transformed(load)
