"""Settings that hold for all threads at once."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


def process_wide(
    setting: Callable[[], AbstractContextManager[Any]],
) -> Callable[[], AbstractContextManager[None]]:
    """The first caller in makes the setting, and the last one out undoes it.

    If each did both, the last one out would put back what an earlier one had set.
    """
    lock, made, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def held() -> Iterator[None]:
        nonlocal holders
        with lock:
            if not holders:
                made.enter_context(setting())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if not holders:
                    made.close()

    return held


@process_wide
def no_warnings() -> AbstractContextManager[Any]:
    return warnings.catch_warnings(action="ignore")
