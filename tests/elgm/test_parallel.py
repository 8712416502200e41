"""Threads and processes on one machine."""

import gc
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import weakref

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import elgm
from elgm.inference.parallel import runner as parallel
from elgm.inference.parallel import workers
from elgm.inference.parallel.runner import Runner
from elgm.inference.parallel.workers import one_blas_thread
from elgm.inference.problem import Problem


def fit_counts(**settings):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.repeat(np.arange(12), 8), "year": np.tile(np.arange(8), 12)})
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.5, 12)[X.site] + 0.3 * np.sin(X.year)))
    model = elgm.Model(elgm.Poisson(elgm.exp(elgm.Intercept() + elgm.IID("site") + elgm.AR1("year"))))
    return elgm.AGHQ(model, k=4, random_state=1, **settings).fit(X, y)


def blas_threads(_laplace=None):
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(scope="module")
def serial():
    return fit_counts()


@pytest.fixture(autouse=True)
def always_parallel(monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_THREADS", 0.0)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_results_equal_serial_ones(serial, backend):
    with joblib.parallel_config(backend=backend):
        fit = fit_counts(n_jobs=2)
        draws, summary = fit.sample(200), fit.summary()
    assert fit.log_evidence_ == serial.log_evidence_
    pd.testing.assert_frame_equal(draws, serial.sample(200), check_exact=True)
    pd.testing.assert_frame_equal(summary, serial.summary(), check_exact=True)


def test_processes_keep_the_problem_and_stay_light(serial, monkeypatch, tmp_path):
    pickled = []
    monkeypatch.setattr(Problem, "__getstate__", lambda self: pickled.append(1) or vars(self), raising=False)
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_PROCESSES", 0.0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def report(laplace):
        vars(laplace.problem).setdefault("copy", os.urandom(8))
        return os.getpid(), laplace.problem.copy, {"pandas", "sklearn"} & set(sys.modules)

    runner = Runner(serial.posterior_.problem, 2)
    with monkeypatch.context() as larger:
        larger.setattr(parallel, "evaluation_seconds", lambda problem: 0.1)
        assert set(runner.map(lambda _: os.getpid(), [()] * 20, 1000, "")) == {os.getpid()}
    seen = runner.map(report, [()] * 20, 1000, "") + runner.map(report, [()] * 20, 1000, "")
    processes, copies, heavy = zip(*seen, strict=True)
    assert os.getpid() not in processes
    assert len(set(copies)) == len(set(processes))
    assert len(pickled) == 2
    assert not any(heavy)
    assert not list(tmp_path.glob("elgm-*"))


def test_n_jobs_of_parallel_config_is_used(serial):
    both = threading.Barrier(2, timeout=30)

    def meet(laplace):
        both.wait()
        return laplace

    with joblib.parallel_config(n_jobs=2):
        first, second = Runner(serial.posterior_.problem).map(meet, [(), ()], 1, "")
    assert first is not second


def test_blas_limit_lasts_until_the_last_thread_leaves():
    with threadpool_limits(2, user_api="blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert (during, blas_threads()) == ({1}, {2})


def test_blas_is_limited_in_tasks_and_restored_after_a_failure(serial):
    runner = Runner(serial.posterior_.problem, 2)
    with threadpool_limits(2, user_api="blas"):
        assert runner.map(blas_threads, [()] * 4, 1, "") == [{1}] * 4
        with pytest.raises(ZeroDivisionError):
            Runner(serial.posterior_.problem).map(lambda laplace, x: 1 / x, [(1,), (0,)], 1, "")
        assert blas_threads() == {2}


def test_blas_that_the_solver_loads_is_limited_too():
    code = (
        "from elgm.inference.parallel.workers import best_solver, one_blas_thread\n"
        "from threadpoolctl import threadpool_info\n"
        "with one_blas_thread():\n"
        "    best_solver()\n"
        "    print({i['num_threads'] for i in threadpool_info() if i['user_api'] == 'blas'})"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == "{1}"


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_problem_goes_with_its_fit(n_jobs):
    fit = fit_counts(n_jobs=n_jobs)
    problem = weakref.ref(fit.posterior_.problem)
    del fit
    gc.collect()
    assert problem() is None


def test_a_worker_forgets_an_idle_problem_and_can_fetch_it_again(serial, monkeypatch):
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.01)
    packed = pickle.dumps(serial.posterior_.problem)
    for _ in range(2):
        problem = workers.run_remotely("idle", lambda: packed, lambda laplace: weakref.ref(laplace.problem), ())
        for _ in range(3000):
            if problem() is not None:
                time.sleep(0.01)
        assert problem() is None
