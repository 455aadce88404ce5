"""Bounds on memory, which grow with a GPU's."""

import torch

# The bounds are stated for the CPU, and for a GPU with this much memory.
_REFERENCE_BYTES = 4 * 2**30


def bound_on(device: torch.device, stated: int) -> int:
    """By the total memory, not the free one, so that a call is always cut into the same pieces."""
    if device.type != "cuda":
        return stated
    return stated * torch.cuda.get_device_properties(device).total_memory // _REFERENCE_BYTES
