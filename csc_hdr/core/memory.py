"""Handing freed memory back to the system."""

import ctypes
import platform


def give_back_memory() -> None:
    """Release the memory that the allocator keeps, which arrays of a whole picture cannot use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
