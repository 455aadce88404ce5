"""Objectives, flows and LMPs agree with rundcopf on PYPOWER's cases."""

import importlib
import warnings
from functools import partial

import numpy as np

import diffopf
from conform.outcomes import FLOW_TOLERANCE, LMP_TOLERANCE, ORACLE_TOLERANCE, Checks, Outcome

CASES = ("6ww", "9", "9Q", "14", "24_ieee_rts", "30", "30Q", "30pwl", "39", "57", "118", "300")


def check(name: str) -> Outcome:
    from pypower.api import ppoption, rundcopf, rundcpf

    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    grid = diffopf.load_grid(case)
    out = diffopf.solve(grid)
    quiet = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9, PDIPM_COSTTOL=1e-9)
    with warnings.catch_warnings(action="ignore"):
        expected = rundcopf(case, quiet)
    if not expected["success"]:
        return Outcome("FAILS", "rundcopf did not converge")
    error = abs(float(out.objective) / expected["f"] - 1)
    # Linear costs can tie, and then the optimal flows are not unique: compare those of one dispatch.
    case["gen"] = case["gen"].astype(float)
    case["gen"][:, 1] = out.generation.numpy()
    with warnings.catch_warnings(action="ignore"):
        flows = expected if grid.generators.cost.quadratic.any() else rundcpf(case, quiet)[0]
    flow = np.abs(out.flow.numpy() - flows["branch"][:, 13]).max()
    lmp = np.abs(out.lmp.numpy() - expected["bus"][:, 13]).max()
    agrees = error <= ORACLE_TOLERANCE and flow <= FLOW_TOLERANCE and lmp <= LMP_TOLERANCE
    detail = f"{float(out.objective):,.2f} $/h, flows within {flow:.0e} MW, LMPs within {lmp:.0e} $/MWh"
    return Outcome("agrees" if agrees else "FAILS", detail, error)


def checks() -> Checks:
    for name in CASES:
        yield f"case{name}", partial(check, f"case{name}")
