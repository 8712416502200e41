"""Fits on a real Dask cluster, on loopback."""

import os
import re
import signal
from collections import Counter
from pathlib import Path

import joblib
import pandas as pd
import pytest

from elgm.inference.laplace import nodes
from elgm.inference.parallel import runner as parallel
from elgm.inference.parallel.runner import Runner
from tests.elgm.test_parallel import fit_counts

distributed = pytest.importorskip("distributed")

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
}


def start_cluster(n_workers, **settings):
    # Without a dashboard the scheduler still serves its health pages, by default on every interface.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        n_workers=n_workers, threads_per_worker=1, scheduler_kwargs=scheduler, **LOOPBACK, **settings
    )


@pytest.fixture(scope="module")
def client():
    with start_cluster(2) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def serial():
    fit = fit_counts()
    return fit.log_evidence_, fit.sample(200), fit.summary()


@pytest.fixture
def deliveries(monkeypatch, tmp_path):
    """Lists the process that made each fetch of the problem."""
    log, fetch = tmp_path / "deliveries", parallel.fetch_from_scheduler
    log.touch()

    def counted(name):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return fetch(name)

    monkeypatch.setattr(parallel, "fetch_from_scheduler", counted)
    return lambda: Counter(map(int, log.read_text().split()))


def check_fit_on_cluster(serial):
    with joblib.parallel_config(backend="dask"):
        fit = fit_counts()
        draws, summary = fit.sample(200), fit.summary()
    assert fit.log_evidence_ == serial[0]
    pd.testing.assert_frame_equal(draws, serial[1], check_exact=True)
    pd.testing.assert_frame_equal(summary, serial[2], check_exact=True)


def test_each_worker_gets_the_problem_once(client, serial, deliveries):
    check_fit_on_cluster(serial)
    assert deliveries() == dict.fromkeys(client.run(os.getpid).values(), 1)
    assert not client.list_datasets()


def test_a_worker_killed_midway_changes_nothing(client, serial, deliveries, monkeypatch, tmp_path):
    victim, here = tmp_path / "victim", os.getpid()

    def evaluate_or_die(laplace, thetas, guess, terms, chained):
        if chained and os.getpid() != here:
            try:
                victim.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                victim.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)
        return nodes._evaluate_run(laplace, thetas, guess, terms, chained)

    monkeypatch.setattr(nodes, "_evaluate_run", evaluate_or_die)
    check_fit_on_cluster(serial)
    client.wait_for_workers(2)
    assert int(victim.read_text()) not in client.run(os.getpid).values()
    assert set(deliveries().values()) == {1}


def test_an_error_in_a_task_is_raised_and_leaves_nothing_behind(client):
    runner = Runner(fit_counts().posterior_.problem)
    with joblib.parallel_config(backend="dask"), pytest.raises(ZeroDivisionError):
        runner.map(lambda laplace, x: 1 / x, [(1,), (0,), (2,)], 1, "")
    assert not client.list_datasets()


def test_one_job_stays_in_this_process(client, deliveries):
    with joblib.parallel_config(backend="dask"):
        assert fit_counts(n_jobs=1).converged_
    assert not deliveries()


def test_the_manuals_example_fits_several_countries(client, tmp_path):
    from naomi.simulate.country import simulate_country, write_country

    for seed, name in enumerate(["north", "south"]):
        (tmp_path / name).mkdir()
        write_country(simulate_country(4, seed), tmp_path / name)
    page = (Path(__file__).parents[2] / "docs" / "parallel.md").read_text()
    example = {"__name__": "example"}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], example)
    cases = [tmp_path / name / "case.toml" for name in ("north", "south")]
    with distributed.get_task_stream() as stream:
        tables = example["fit_countries"](cases)
    assert any(task["key"].startswith("elgm-") for task in stream.data)
    # A process that has just compiled the kernels rounds differently from one that read them from the cache.
    pd.testing.assert_frame_equal(tables[1], example["fit_country"](cases[1]), rtol=1e-6)
    assert not tables[0]["mean"].equals(tables[1]["mean"])


def test_a_cluster_of_one_thread_is_used(serial, deliveries):
    with start_cluster(1, processes=False) as cluster, distributed.Client(cluster):
        check_fit_on_cluster(serial)
    assert deliveries().total() == 1
