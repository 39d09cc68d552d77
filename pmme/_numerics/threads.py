"""Keep BLAS to one thread while a fit runs.

The matrices here are too small to gain from threads, and their number would change the rounding.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = contextlib.ExitStack()
_USERS: set[object] = set()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the last of several overlapping fits is the one to lift it."""
    user = object()
    try:
        with _LOCK:
            if not _USERS:
                _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
            _USERS.add(user)
        yield
    finally:
        with _LOCK:
            _USERS.discard(user)
            if not _USERS:
                _LIMIT.close()
