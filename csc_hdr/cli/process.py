"""Settings of the whole process, which a command may make and a library may not."""

import ctypes
import gc
import os
import platform
from importlib import import_module
from types import ModuleType

# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_ALLOCATOR = {-1: 2**30, -3: 2**25, -8: 1}


def start_command(module: str) -> ModuleType:
    """Import a command into a process that is all its own."""
    # NumPy's matrices are small here, and its idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Nor may PyTorch's spin for long: other threads, which read and write, need the cores.
    os.environ.setdefault("GOMP_SPINCOUNT", "5000")
    if platform.libc_ver()[0] == "glibc":
        # Or each tile's memory goes back to the system, and is fetched again page by page.
        for setting, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, value)
    # PyTorch's import makes a great many lasting objects, which need never be searched for garbage.
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()
