"""A second device without a GPU: tensors that report "meta" and keep real values on the host.

Unlike plain meta tensors they can drive data-dependent loops, so a whole solve runs. Every operation is
counted, mixing in a host tensor raises as CUDA would, and each point where a GPU would wait is recorded.
"""

from functools import cache
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
DEVICE = torch.device("meta")
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}
UNRAVEL = torch.unravel_index
WAITING = {"_local_scalar_dense", "nonzero", "_unique2", "masked_select", "equal", "_linalg_check_errors"}


def mapped(function, value):
    """Apply to each tensor. Quicker than torch's general pytrees."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(mapped(function, item) for item in value)
    if isinstance(value, dict):
        return {key: mapped(function, item) for key, item in value.items()}
    return function(value) if isinstance(value, torch.Tensor) else value


def tensors_in(value):
    found = []
    mapped(found.append, value)
    return found


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        with torch._C._InferenceMode(False):  # or a view of an ordinary tensor could not be wrapped
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                values.shape,
                strides=values.stride(),
                storage_offset=values.storage_offset(),
                dtype=values.dtype,
                device=DEVICE,
            )
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError(f"{func} ran outside Recorder")

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, values):
        return torch.tensor(values, dtype=self.dtype, device=DEVICE)

    def __getitem__(self, index):
        return super().__getitem__(_uploaded(index))

    def __setitem__(self, index, value):
        super().__setitem__(_uploaded(index), value)

    def __format__(self, spec):
        return format(self.cpu(), spec)


def _by_way_of_host(function):
    """Torch drops the values of lists and arrays that it puts on "meta"."""

    def make(values, *args, **options):
        if function is UNRAVEL and isinstance(values, OnDevice):
            return tuple(part.to(DEVICE) for part in function(values.cpu(), *args, **options))
        if options.get("device") == DEVICE and not torch.is_tensor(values):
            return function(values, *args, **options | {"device": "cpu"}).to(DEVICE)
        return function(values, *args, **options)

    return make


def _uploaded(index):
    if isinstance(index, tuple):
        return tuple(map(_uploaded, index))
    return torch.tensor(index, device=DEVICE) if isinstance(index, list | np.ndarray) else index


@cache
def _is_composite(func):
    return func.has_kernel_for_dispatch_key(COMPOSITE)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches = 0  # the operations that compute or copy
        self.operations = self.waits = self.largest_download = self.host_operations = self.largest_tensor = 0

    def __enter__(self):
        names = ("tensor", "as_tensor", "unravel_index")
        self.uploads = patch.multiple(
            torch, **{name: _by_way_of_host(getattr(torch, name)) for name in names}
        )
        self.uploads.start()
        return super().__enter__()

    def __exit__(self, *error):
        self.uploads.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not _is_composite(func):
            return self._run(func, args, dict(kwargs or {}))
        super().__enter__()  # in inference mode such an operation arrives whole
        try:
            return func._op_dk(COMPOSITE, *args, **kwargs or {})
        finally:
            super().__exit__(None, None, None)

    def _run(self, func, args, kwargs):
        name = func.overloadpacket.__name__
        tensors = tensors_in((args, kwargs))
        from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if not (from_device or to_device):
            self.host_operations += name not in ("lift_fresh", "scalar_tensor")
            return func(*args, **kwargs)

        self.operations += 1
        self.launches += not (func.is_view or name in NO_KERNEL)
        if from_device and any(not isinstance(tensor, OnDevice) and tensor.ndim for tensor in tensors):
            raise AssertionError(f"{func} mixes devices")
        masks = name.startswith("index") and any(
            tensor.dtype == torch.bool for tensor in tensors_in(args[1:2])
        )
        uploads = name == "_to_copy" and not from_device
        self.waits += name in WAITING or masks or uploads or not to_device
        if not to_device:
            self.largest_download = max(self.largest_download, tensors[0].numel())
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")

        wrappers = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, OnDevice)}

        def wrap(value):
            if not to_device:
                return value
            self.largest_tensor = max(self.largest_tensor, value.untyped_storage().nbytes())
            return (
                wrappers[id(value)] if func._schema.is_mutable and id(value) in wrappers else OnDevice(value)
            )

        args, kwargs = mapped(lambda leaf: leaf.held if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
        return mapped(wrap, func(*args, **kwargs))
