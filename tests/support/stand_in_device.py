"""A second device without a GPU: tensors that report "meta" and keep real values on the host.

Unlike plain meta tensors they can drive data-dependent loops, so a whole solve runs. Every operation is
counted, mixing in a host tensor raises as CUDA would, and each point where a GPU would wait is recorded.
"""

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
DEVICE = torch.device("meta")
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}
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

    def __format__(self, spec):
        return format(self.cpu(), spec)


class _Uploads(TorchFunctionMode):
    """Torch drops the values of lists and arrays that it puts on "meta", so they go by way of the host."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "new_tensor" and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], **{"dtype": args[0].dtype, "device": "cpu", **kwargs}).to(DEVICE)
        if (
            name in ("tensor", "as_tensor")
            and kwargs.get("device") == DEVICE
            and not torch.is_tensor(args[0])
        ):
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if name == "unravel_index" and isinstance(args[0], OnDevice):
            return tuple(part.to(DEVICE) for part in func(args[0].cpu(), *args[1:], **kwargs))
        if name in ("__getitem__", "__setitem__") and isinstance(args[0], OnDevice):
            index = tuple(
                torch.tensor(part, device="cpu").to(DEVICE) if isinstance(part, list | np.ndarray) else part
                for part in (args[1] if isinstance(args[1], tuple) else (args[1],))
            )
            args = args[0], index, *args[2:]
        return func(*args, **kwargs)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches = 0  # the operations that compute or copy
        self.operations = self.waits = self.largest_download = self.host_operations = self.largest_tensor = 0

    def __enter__(self):
        self.uploads = _Uploads().__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        self.uploads.__exit__(*error)
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            if func.has_kernel_for_dispatch_key(COMPOSITE):  # in inference mode these arrive whole
                super().__enter__()
                try:
                    return func._op_dk(COMPOSITE, *args, **kwargs or {})
                finally:
                    super().__exit__(None, None, None)
            return self._run(func, args, dict(kwargs or {}))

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
