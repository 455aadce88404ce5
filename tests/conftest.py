import os
from contextlib import nullcontext

import pytest
import torch
from support.stand_in_device import DEVICE, Recorder

import diffopf

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(scope="session")
def paper():
    return diffopf.load_study("ieee30")


@pytest.fixture(params=["stand-in", "default", pytest.param("cuda", marks=pytest.mark.cuda)])
def place(request):
    """A device, and the context to use it in. A stray tensor on the default device "meta" has no values."""
    places = {"stand-in": (DEVICE, Recorder()), "default": (torch.device("cpu"), torch.device("meta"))}
    return places.get(request.param) or (torch.device("cuda"), nullcontext())


@pytest.fixture(scope="session", autouse=True)
def compile_side_by_side():
    """Two workers each compile half of the kernels, and find the other half in the cache later."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker not in ("gw0", "gw1"):
        return
    grid = diffopf.load_study("ieee30").grid
    load = torch.tensor(grid.load).repeat(48, 1).requires_grad_()
    if worker == "gw0":
        layer = diffopf.DispatchLayer(grid, diffopf.WindFarms(7, 5.0, 9.0))
        layer(torch.linspace(1, 9, 200)[:, None], load=load).objective.sum().backward()
    else:
        diffopf.MultiPeriodLayer(grid, storage=diffopf.Storage(7, 5, 10))(load=load).objective.backward()
