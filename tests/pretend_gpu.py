"""A `cuda` device that holds real values, and like a GPU refuses CPU tensors and counts waits."""

from collections import Counter
from contextlib import contextmanager, nullcontext

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

aten, CPU, CUDA = torch.ops.aten, torch.device("cpu"), torch.device("cuda", 0)
# Each needs values, or a size that depends on them, on the host.
WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._unique2}
WAITING |= {aten.unique_dim, aten._linalg_check_errors, aten.is_nonzero, aten.item}
CROSSING = {aten._to_copy, aten.copy_, aten.to}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnGPU(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, **layout, dtype=held.dtype, device=CUDA
        )
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("used outside pretend_gpu()")

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnGPU({tuple(self.shape)})"


class Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.waits = Counter(), 0

    def reset(self):
        self.operations.clear()
        self.waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, function.overloadpacket
        tensors = [t for t in pytree.tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        reads_gpu = any(isinstance(tensor, OnGPU) for tensor in tensors)
        target = kwargs.get("device")
        writes_gpu = reads_gpu if target is None else torch.device(target).type == "cuda"
        if not reads_gpu and not writes_gpu:
            return function(*args, **kwargs)
        if kind is aten.copy_:
            writes_gpu = isinstance(args[0], OnGPU)
        may_mix = kind in CROSSING or (kind in INDEXING and isinstance(args[0], OnGPU))
        if not may_mix and reads_gpu and any(t.is_cpu and t.ndim for t in tensors):
            raise RuntimeError(f"{function} got tensors on two devices")
        by_flags = kind in INDEXING and any(t.dtype == torch.bool for t in args[1] if t is not None)
        self.operations[kind.__name__] += 1
        # A copy in either direction waits, as does an index that is still on the CPU.
        from_cpu = any(t.is_cpu and t.ndim for t in tensors) and not kwargs.get("non_blocking")
        waits = kind in WAITING or by_flags or (may_mix and (from_cpu or not writes_gpu))
        self.waits += waits

        held, options = pytree.tree_map_only(OnGPU, lambda t: t.held, (args, kwargs))
        options |= {"device": CPU} if target else {}
        if kind is aten._conj:  # a wrapper would have to carry the lazy flag
            function = aten.conj_physical.default
        result = function(*held, **options)
        if not writes_gpu:
            return result
        if kind is aten._conj:
            return OnGPU(result)
        wrapped = pytree.tree_map_only(torch.Tensor, OnGPU, result)
        return return_and_correct_aliasing(function, args, kwargs, wrapped)


class _Literals(TorchFunctionMode):
    """Lists become tensors below the reach of a dispatch mode."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            function, own = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device}
            args, kwargs = args[1:], own | kwargs
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.get("device")):
            return function(*args, **kwargs | {"device": CPU}).to(device)
        if function is torch.Tensor.__getitem__ and isinstance(args[1], tuple):
            args = args[0], tuple(torch.tensor(i) if isinstance(i, list) else i for i in args[1])
        return function(*args, **kwargs)


@contextmanager
def pretend_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: None)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    torch._C._ensureCUDADeviceGuardSet()
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        with _Literals(), Device() as device:
            yield device
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(False)
