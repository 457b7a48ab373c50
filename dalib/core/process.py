"""Settings for a process of our own. A caller's process is left as it is."""

import ctypes
import sys


def tune_process() -> None:
    # glibc would hand the memory of each block or response back, and then fault them in anew.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-1, 1 << 28)  # M_TRIM_THRESHOLD
        if not mallopt(-3, 1 << 26):  # M_MMAP_THRESHOLD, just above a block of member files
            mallopt(-3, 1 << 25)  # the most that an older glibc takes
    # After each short read or kernel, a thread would wait 5 ms for another that runs Python.
    sys.setswitchinterval(2e-4)
