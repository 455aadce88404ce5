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
