"""Runs independent tasks on one problem through joblib. How tasks are split never depends on the number of workers."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import joblib
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ParallelBackendBase,
    ThreadingBackend,
    get_active_backend,
)
from tqdm import tqdm

from elgm.engine.memory import release_freed_memory
from elgm.inference.parallel.workers import Workbench, fetch_from_scheduler, one_blas_thread, run_remotely
from elgm.inference.problem import Problem

Result = TypeVar("Result")
Tasks = Sequence[tuple[object, ...]]

_SECONDS_WORTH_THREADS = 0.02
# Processes each load a copy of the problem, and repay their start only on long work in which threads would queue for
# the GIL. An evaluation holds that for about this long, whatever its size.
_SECONDS_WORTH_PROCESSES, _SECONDS_IN_PYTHON = 10.0, 2e-4


def progress_bar(label: str, total: int | None = None) -> tqdm:
    """Shown only on a terminal, and only once the work has taken a second."""
    return tqdm(desc=label, total=total, disable=None, delay=1.0, leave=False)


def evaluation_seconds(problem: Problem) -> float:
    """A rough cost of one Laplace evaluation, counted and not timed, so that it is the same in every run."""
    return 1e-4 + 2e-8 * problem.objective.hessian_cost + 1e-10 * problem.objective.analysis.operations


@dataclass(frozen=True)
class Runner:
    """Calls `function(laplace, *task)` for each task, where no other running task has the same `laplace`."""

    problem: Problem
    n_jobs: int | None = None

    def map(self, function: Callable[..., Result], tasks: Tasks, evaluations: float, label: str) -> list[Result]:
        """The results in order. `evaluations` is roughly how many Laplace evaluations all the tasks cost."""
        results = []
        running = self._start(function, tasks, evaluations)
        with one_blas_thread(), progress_bar(label, len(tasks)) as bar, closing(running):
            for result in running:
                results.append(result)
                bar.update()
        if evaluation_seconds(self.problem) > _SECONDS_WORTH_THREADS:
            release_freed_memory()  # A large problem's workspaces have just gone.
        return results

    def _start(
        self, function: Callable[..., Result], tasks: Tasks, evaluations: float
    ) -> Generator[Result, None, None]:
        each = evaluation_seconds(self.problem)
        seconds, n_jobs = evaluations * each, get_active_backend()[1] if self.n_jobs is None else self.n_jobs
        would_queue = seconds > _SECONDS_WORTH_PROCESSES and _count(n_jobs) * _SECONDS_IN_PYTHON > each / 2
        backend = get_active_backend(prefer="processes" if would_queue else "threads")[0]
        if type(backend).__name__ == "DaskDistributedBackend" and n_jobs != 1 and tasks:
            return self._on_cluster(backend, function, tasks)
        n_jobs = backend.default_n_jobs if n_jobs is None else n_jobs
        if len(tasks) < 2 or seconds < _SECONDS_WORTH_THREADS or backend.effective_n_jobs(n_jobs) == 1:
            bench = Workbench(self.problem)
            return (bench.run(function, task) for task in tasks)
        if type(backend) is ThreadingBackend:
            return _in_threads(backend.effective_n_jobs(n_jobs), partial(Workbench(self.problem).run, function), tasks)
        if getattr(backend, "supports_sharedmem", False):
            return _through_joblib(backend, n_jobs, partial(Workbench(self.problem).run, function), tasks)
        return self._in_processes(backend, n_jobs, function, tasks)

    def _in_processes(
        self, backend: ParallelBackendBase, n_jobs: int, function: Callable[..., Result], tasks: Tasks
    ) -> Generator[Result, None, None]:
        """Workers on this machine read the problem from a file, if they lack it. Others get it with each task."""
        fetch: Callable[[], bytes]
        with tempfile.TemporaryDirectory(prefix="elgm-") as folder:
            if isinstance(backend, LokyBackend | MultiprocessingBackend):
                path = Path(folder, "problem")
                path.write_bytes(self._packed())
                fetch = path.read_bytes
            else:
                fetch = partial(bytes, self._packed())
            yield from _through_joblib(backend, n_jobs, partial(run_remotely, self.problem.key, fetch, function), tasks)

    def _on_cluster(
        self, backend: ParallelBackendBase, function: Callable[..., Result], tasks: Tasks
    ) -> Generator[Result, None, None]:
        """The scheduler holds the problem and the tasks, so that the loss of a worker loses neither.

        `joblib.Parallel` would scatter them to the workers, and would not use a cluster with one thread at all.
        """
        client, name, futures = backend.client, f"elgm-{uuid.uuid4().hex}", []
        run = partial(run_remotely, self.problem.key, partial(fetch_from_scheduler, name), function)
        client.publish_dataset(self._packed(), name=name)
        try:
            for number, task in enumerate(tasks):
                futures.append(client.submit(partial(run, task), key=f"{name}-{number}", **backend.submit_kwargs))
            # A fit that is itself a task gives up its thread while it waits.
            with backend.retrieval_context():
                for future in futures:
                    yield future.result()
                    future.release()
        finally:
            for future in futures:
                future.release()
            client.unpublish_dataset(name)

    def _packed(self) -> bytes:
        return pickle.dumps(self.problem, pickle.HIGHEST_PROTOCOL)


def _count(n_jobs: int | None) -> int:
    return 1 if n_jobs is None else n_jobs if n_jobs > 0 else joblib.cpu_count() + 1 + n_jobs


def _in_threads(n_threads: int, run: Callable[..., Result], tasks: Tasks) -> Generator[Result, None, None]:
    """joblib looks for results only every 10 ms, which is long beside a small model's stages."""
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(run, tasks)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _through_joblib(
    backend: ParallelBackendBase, n_jobs: int, run: Callable[..., Result], tasks: Tasks
) -> Generator[Result, None, None]:
    return_as = "generator" if backend.supports_return_generator else "list"
    # Memory-mapped arrays would be read-only, and numba would compile every kernel again for them.
    pool = joblib.Parallel(n_jobs=n_jobs, backend=backend, return_as=return_as, max_nbytes=None, batch_size=1)
    yield from pool(joblib.delayed(run)(task) for task in tasks)
