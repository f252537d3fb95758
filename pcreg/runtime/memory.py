"""When the C library keeps freed memory for the next array, and when it gives it back."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h
_MOST_KEPT = 64 * 2**20  # bytes: about what one chunk of points needs


def reuse_freed_memory() -> None:
    """It holds for the whole process, so it is for pcreg's own.

    glibc gives each large array back to the system, and faulting fresh pages in took a fifth of a run.
    A thread's own heap cannot hold such an array, so all share one.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)


def return_freed_memory() -> None:
    """Between stages, whose arrays are of other sizes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
