"""Runs independent tasks on one problem through joblib. How tasks are split never depends on the number of workers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from elgm.inference.laplace import Laplace
from elgm.inference.problem import Problem

Result = TypeVar("Result")

# Threads start at once but take turns at CHOLMOD, which holds the GIL. Processes repay their start only on long work.
_SECONDS_WORTH_THREADS = 0.02
_SECONDS_WORTH_PROCESSES = 10.0

_local = threading.local()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are too small for BLAS's own threads, which would also fight the workers for the cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def progress_bar(label: str, total: int | None = None) -> tqdm:
    """Shown only on a terminal, and only once the work has taken a second."""
    return tqdm(desc=label, total=total, disable=None, delay=1.0, leave=False)


def evaluation_seconds(problem: Problem) -> float:
    """A rough cost of one Laplace evaluation, counted and not timed, so that it is the same in every run."""
    counts = np.diff(problem.objective.analysis.pattern.pointer).astype(float)
    return 1e-4 + 2e-8 * len(problem.objective.plan.target) + 2e-10 * float(counts @ counts)


@dataclass(frozen=True)
class Runner:
    """Calls `function(laplace, *task)` for each task, where `laplace` belongs to the thread that runs it."""

    problem: Problem
    n_jobs: int | None = None

    def map(
        self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], evaluations: float, label: str
    ) -> list[Result]:
        """The results in order. `evaluations` is roughly how many Laplace evaluations all the tasks cost."""
        seconds = evaluations * evaluation_seconds(self.problem)
        n_jobs = 1 if len(tasks) < 2 or seconds < _SECONDS_WORTH_THREADS else self.n_jobs
        prefer = "processes" if seconds > _SECONDS_WORTH_PROCESSES else "threads"
        # Memory-mapped arrays would be read-only, and numba would compile every kernel again for them.
        pool = joblib.Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator", max_nbytes=None, batch_size=1)
        results = []
        with one_blas_thread(), progress_bar(label, len(tasks)) as bar:
            for result in pool(joblib.delayed(_run)(function, self.problem, task) for task in tasks):
                results.append(result)
                bar.update()
        return results


def _run(function: Callable[..., Result], problem: Problem, task: tuple[Any, ...]) -> Result:
    if getattr(_local, "key", None) != problem.key:
        _local.laplace, _local.key = Laplace(problem), problem.key
    with one_blas_thread(), np.errstate(all="ignore"):
        return function(_local.laplace, *task)
