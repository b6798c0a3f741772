"""Compiling a kernel for this CPU, and running it on PyTorch's own threads."""

import ctypes
import hashlib
import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding, ir
from torch import Tensor

from csc_hdr.core.cache import read_cached, write_cached
from csc_hdr.kernels.code import ADDRESS, WORD, Array, Code, Index, Pointer

# A kernel takes one block of words. These come first, and then each tensor's address, shape and
# strides, and the numbers. Threads count up the first two, to share out scratch and tasks.
_NEXT_THREAD, _NEXT_TASK, _TASKS, _SCRATCH, _SCRATCH_SIZE = range(5)
_CACHE_LINE = 64  # bytes
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in mid-work
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class _Kernel(NamedTuple):
    entry: Any
    scratch_size: int
    engine: binding.ExecutionEngine  # which owns the machine code


def run(
    write: Callable[..., None], tasks: int, *arguments: Tensor | int, **constants: Hashable
) -> None:
    """Run a kernel once for each task, in any order and on any thread.

    `write(code, task, *arguments, **constants)` writes it, from an `Array` for each tensor and an
    `Index` for each number. It is compiled anew for other constants or types, but not other sizes.
    """
    types = tuple((a.dtype, a.ndim) if isinstance(a, Tensor) else None for a in arguments)
    with _compiling:
        kernel = _compiled(write, types, **constants)
    threads = max(1, min(tasks, torch.get_num_threads()))
    scratch = _aligned(4 * threads * kernel.scratch_size)
    scratch.fill(0)
    words = [0, 0, tasks, scratch.ctypes.data, kernel.scratch_size]
    for given in arguments:
        is_tensor = isinstance(given, Tensor)
        words += [given.data_ptr(), *given.shape, *given.stride()] if is_tensor else [given]  # type: ignore[union-attr, list-item]
    _in_threads(kernel.entry, (ctypes.c_int64 * len(words))(*words), threads)


def dense_rows(tensor: Tensor) -> Tensor:
    """Copy a tensor only if its last axis has gaps, across which no vector can be loaded."""
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def empty(dtype: torch.dtype, *shape: int) -> Tensor:
    """Allocate a kernel's result, on a cache line.

    NumPy does it, since glibc cannot give a freed block to an aligned request of the same size, as
    PyTorch's are. A tile would take nearly twice the memory that it holds.
    """
    block = _aligned(math.prod(shape) * dtype.itemsize).view(f"i{dtype.itemsize}")
    return torch.from_numpy(block.reshape(shape)).view(dtype)


def _aligned(length: int) -> np.ndarray:
    block = np.empty(length + _CACHE_LINE, np.uint8)
    first = -block.ctypes.data % _CACHE_LINE
    return block[first : first + length]


def _in_threads(entry: Any, words: Any, threads: int) -> None:
    if threads == 1:
        entry(words)
    elif parallel := _openmp():
        # Threads of our own would have to fight OpenMP's, which spin between PyTorch's operations.
        parallel(entry, words, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(entry, [words] * threads))


@cache
def _openmp() -> Any:
    """Find the call that starts the team of PyTorch's OpenMP, which Windows lacks."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


@cache
def _compiled(write: Callable[..., None], types: Sequence[Any], **constants: Hashable) -> _Kernel:
    module, scratch_size = _written(write, types, constants)
    text, machine = str(module), _this_cpu()
    target = (machine.triple, binding.get_host_cpu_name(), _features(), binding.llvm_version_info)
    name = f"kernels/{hashlib.sha256(f'{target}{text}'.encode()).hexdigest()[:32]}"
    machine_code = read_cached(name)
    if machine_code is None:
        machine_code = _optimised(text, machine)
        with suppress(OSError):  # then each process compiles for itself
            write_cached(name, machine_code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return _Kernel(_ENTRY(engine.get_function_address("kernel")), scratch_size, engine)


def _written(
    write: Callable[..., None], types: Sequence[Any], constants: dict[str, Hashable]
) -> tuple[ir.Module, int]:
    """Write the function that each thread runs, which takes tasks until none is left."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ADDRESS]), "kernel")
    builder, later_words = ir.IRBuilder(function.append_basic_block()), count(_SCRATCH_SIZE + 1)

    def place(word: int) -> ir.Value:
        return builder.gep(function.args[0], [WORD(word)], source_etype=WORD)

    def number(word: int) -> Index:
        return Index(builder, builder.load(place(word), typ=WORD))

    def pointer(word: int, dtype: torch.dtype) -> Pointer:
        return Pointer(builder, builder.load(place(word), typ=ADDRESS), dtype)

    def ticket(word: int) -> Index:
        return Index(builder, builder.atomic_rmw("add", place(word), WORD(1), "monotonic"))

    def array(dtype: torch.dtype, axes: int) -> Array:
        first = pointer(next(later_words), dtype)
        numbers = [number(next(later_words)) for _ in range(2 * axes)]
        return Array(first, numbers[:axes], numbers[axes:])

    arguments = [array(*kind) if kind else number(next(later_words)) for kind in types]
    scratch = pointer(_SCRATCH, torch.float32) + ticket(_NEXT_THREAD) * number(_SCRATCH_SIZE)
    code, tasks = Code(builder, scratch, vector_width()), number(_TASKS)
    for _ in code.loop(tasks):
        task = ticket(_NEXT_TASK)
        with code.when(task >= tasks):
            builder.ret_void()
        write(code, task, *arguments, **constants)
    builder.ret_void()
    return module, code.scratch_size


def _optimised(text: str, machine: binding.TargetMachine) -> bytes:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    # The kernels are vectorised and unrolled as they are written.
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _this_cpu() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(binding.get_host_cpu_name(), _features(), jit=True)


@cache
def _features() -> str:
    return binding.get_host_cpu_features().flatten()


def vector_width() -> int:
    """Return how many values a kernel takes at once. A CPU with shorter vectors takes several."""
    return 16 if "+avx512f" in _features().split(",") else 8
