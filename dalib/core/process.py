"""Settings for a process of our own. A caller's process is left as it is."""

import ctypes
import sys


def tune_process() -> None:
    # glibc would hand the memory of each block or response back, and then fault them in anew.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-1, 1 << 27)  # M_TRIM_THRESHOLD
        mallopt(-3, 1 << 25)  # M_MMAP_THRESHOLD
    # After each short read or kernel, a thread would wait 5 ms for another that runs Python.
    sys.setswitchinterval(2e-4)
