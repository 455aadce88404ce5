"""The device that a user asks for, and keeping torch's default device out of the way."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from diffopf.errors import InputError

Device = str | torch.device | None
HOST = torch.device("cpu")


def checked_device(device: Device, default: torch.device = HOST) -> torch.device:
    """A device that exists and has float64. CUDA is not initialized, so the process can still fork."""
    if device is None:
        return default
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be a name such as 'cpu' or 'cuda:0', but is {device!r:.60}.") from None
    if chosen.type == "cpu":
        return HOST
    if chosen.type == "cuda":
        if not 0 <= (chosen.index or 0) < (count := torch.cuda.device_count()):
            found = f"only {count}, numbered from 0" if count else "none"
            raise InputError(
                f"The device {device} is a GPU, but torch {torch.__version__} finds {found}. Use cpu."
            )
        return chosen
    try:
        torch.ones(1, dtype=torch.float64, device=chosen).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError):  # each kind of device has its own
        raise InputError(f"The device {device} is missing or has no float64. Use cpu or cuda.") from None
    return chosen


def host_by_default() -> AbstractContextManager[object]:
    """New tensors and modules are made on the CPU, whatever ``torch.set_default_device`` says."""
    return nullcontext() if torch.get_default_device() == HOST else HOST


@contextmanager
def seeded(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Random numbers from ``seed``, on the CPU and on ``device``. The caller's own go on afterwards."""
    gpus = [device.index or 0] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(seed)
        yield
