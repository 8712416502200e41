"""What a thread or a process keeps between tasks. Nothing here imports pandas or scikit-learn."""

import pickle
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from elgm.engine.linalg.solvers import best_solver
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.problem import Problem

Result = TypeVar("Result")

# A worker cannot know when a fit has ended, so it forgets a problem that has had no task for this long.
_IDLE_SECONDS = 60.0

_blas_lock = threading.Lock()
_blas_limits: list[Any] = []
_received_lock = threading.Lock()
_received: dict[str, "_Delivery"] = {}


class _Libraries(ThreadpoolController):
    def _make_controller_from_path(self, filepath: str) -> None:
        """Hundreds of libraries are loaded, few could be a BLAS, and threadpoolctl would resolve each path."""
        if not filepath.endswith(EXTENSION_SUFFIXES[0]) and re.search("bl[ai]s|lapack|mkl|accelerate", filepath, re.I):
            super()._make_controller_from_path(filepath)


@cache
def _blas() -> ThreadpoolController:
    best_solver()  # CHOLMOD may bring a BLAS of its own, and only loaded libraries are found.
    return _Libraries().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are too small for BLAS's own threads, which would also fight the workers for the cores.

    The limit is the whole process's, so the last thread to leave restores what the first one found.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


class Workbench:
    """A problem, and a workspace for each task that runs on it at the same time."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._free: list[Laplace] = []

    def run(self, function: Callable[..., Result], task: tuple[object, ...]) -> Result:
        try:
            laplace = self._free.pop()
        except IndexError:
            laplace = Laplace(self.problem)
        with one_blas_thread(), np.errstate(all="ignore"):
            result = function(laplace, *task)
        self._free.append(laplace)
        return result


class _Delivery:
    """One problem in a worker process."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.bench: Workbench | None = None
        self.n_running = 0
        self.last_used = time.monotonic()


def run_remotely(
    key: str, fetch: Callable[[], bytes], function: Callable[..., Result], task: tuple[object, ...]
) -> Result:
    """Run a task in a worker process, which calls `fetch` for the pickled problem only if it lacks that `key`."""
    with _received_lock:
        if key not in _received:
            _received[key] = _Delivery()
            threading.Thread(target=_forget_when_idle, args=(key,), name="elgm-forget", daemon=True).start()
        delivery = _received[key]
        delivery.n_running += 1
    try:
        with delivery.lock:
            delivery.bench = delivery.bench or Workbench(pickle.loads(fetch()))
        return delivery.bench.run(function, task)
    finally:
        with _received_lock:
            delivery.n_running -= 1
            delivery.last_used = time.monotonic()


def fetch_from_scheduler(name: str) -> bytes:
    from distributed import get_client

    return get_client().get_dataset(name)


def _forget_when_idle(key: str) -> None:
    while True:
        time.sleep(_IDLE_SECONDS / 4)
        with _received_lock:
            if not _received[key].n_running and time.monotonic() - _received[key].last_used > _IDLE_SECONDS:
                del _received[key]
                return
