"""Searches on a real cluster, and on local processes."""

import os
import pickle
import signal
import threading
import time
import warnings

import cloudpickle
import joblib
import numpy as np
import psutil
import pytest
import sklearn
from distributed import Client
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import cross_val_score, cross_validate

from dask_opt import InputError
from dask_opt.workflows.sklearn import DaskOptSearchCV, _cluster_runner, _local_runner
from dask_opt.workflows.sklearn._placement import ClientReference
from tests.workflows.sklearn.models import Bowl, Traced, X, process_id, y

A = {"a": stats.uniform(0, 1)}


def search_of_processes(**options):
    model = Bowl(on_fit=lambda _: time.sleep(0.02))
    return DaskOptSearchCV(model, A, n_iter=4, scoring=process_id, **options)


def processes(search):
    return {int(pid) for k in range(3) for pid in search.cv_results_[f"split{k}_test_score"]}


def workers(client):
    return set(client.run(os.getpid).values())


def plugins(client):
    return client.run(lambda dask_worker: sorted(dask_worker.plugins))


@pytest.fixture
def slow_fits(monkeypatch):
    """Any fit counts as long enough to start processes for."""
    monkeypatch.setattr(_local_runner, "WORTH_SECONDS", 0)
    monkeypatch.setattr(_local_runner, "SAMPLE_SECONDS", 0)


def test_the_candidates_do_not_depend_on_where_fits_run_or_which_ends_first(client):
    model = Bowl(on_fit=lambda model: time.sleep(0.03 * (model.a > 0.5)))
    here, there = (
        DaskOptSearchCV(model, A, n_iter=12, client=where).fit(X, y).cv_results_["params"]
        for where in (None, client)
    )
    assert there == here


@pytest.mark.parametrize("limit", [10**9, 0], ids=["plugin", "scattered"])
def test_data_goes_to_each_worker_once_and_is_taken_away(client, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(_cluster_runner, "MOST_PLUGIN_BYTES", limit)
    traced, before = Traced(tmp_path), plugins(client)
    search = search_of_processes(client=client).fit(X, y, traced=traced)
    assert traced.processes() == sorted(processes(search))
    assert processes(search) <= workers(client)
    assert plugins(client) == before


def test_workers_get_the_configuration_and_warning_filters(client):
    def on_fit(_):
        warnings.warn(f"memory {sklearn.get_config()['working_memory']}", stacklevel=1)

    search = DaskOptSearchCV(Bowl(on_fit=on_fit), A, client=client, error_score="raise")
    before = plugins(client)
    with sklearn.config_context(working_memory=77), warnings.catch_warnings():
        warnings.filterwarnings("error", "memory")
        with pytest.raises(UserWarning, match="memory 77"):
            search.fit(X, y)
    assert plugins(client) == before


def test_clones_and_pickles_use_the_same_cluster(client):
    search = search_of_processes(client=client).fit(X, y)
    assert clone(search).client is client
    unpickled = pickle.loads(cloudpickle.dumps(search))
    assert search.client is client
    assert unpickled.best_params_ == search.best_params_
    assert processes(clone(unpickled).fit(X, y)) <= workers(client)


def test_a_pickle_does_not_use_a_later_cluster_at_the_same_address(client):
    search = search_of_processes(client=ClientReference(client.scheduler.address, "earlier"))
    with pytest.warns(UserWarning, match="cannot reach that cluster"):
        assert processes(search.fit(X, y)) == {os.getpid()}


def test_a_closed_client_is_refused_and_not_pickled(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        search = search_of_processes(client=other)
    with pytest.raises(InputError, match="client is closed"):
        search.fit(X, y)
    assert pickle.loads(cloudpickle.dumps(search)).client is None


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_nested_in_cross_validation(client, n_jobs):
    search = search_of_processes(client=client)
    found = cross_validate(search, X, y, cv=2, n_jobs=n_jobs, return_estimator=True)
    assert set.union(*map(processes, found["estimator"])) <= workers(client)


def test_nested_on_every_worker_at_once(client):
    for search in search_of_processes(client=client), search_of_processes(n_jobs=2):
        futures = [client.submit(lambda s: s.fit(X, y), search, pure=False) for _ in range(2)]
        assert all(processes(each.result(timeout=60)) <= workers(client) for each in futures)


def test_joblibs_dask_backend_stands_for_a_client(client):
    with client.as_current(), joblib.parallel_config(backend="dask", client=client):
        assert processes(search_of_processes().fit(X, y)) <= workers(client)
        assert set(cross_val_score(search_of_processes(), X, y, cv=2)) <= workers(client)


def test_a_short_search_starts_no_process(monkeypatch):
    monkeypatch.setattr(_local_runner, "WORTH_SECONDS", 1000)
    assert processes(search_of_processes(n_jobs=2).fit(X, y)) == {os.getpid()}


def test_a_long_search_sends_data_once_to_processes_that_then_end(slow_fits, tmp_path):
    traced = Traced(tmp_path)
    others = processes(search_of_processes(n_jobs=2).fit(X, y, traced=traced)) - {os.getpid()}
    assert traced.processes() == sorted(others) != []
    assert not any(map(psutil.pid_exists, others))


def test_joblibs_threading_backend_gives_threads(slow_fits):
    seen = set()
    model = Bowl(on_fit=lambda _: (seen.add(threading.get_ident()), time.sleep(0.02)))
    with joblib.parallel_config(backend="threading", n_jobs=2):
        DaskOptSearchCV(model, A, n_iter=4).fit(X, y)
    assert len(seen) > 1


def test_what_cannot_be_pickled_runs_in_this_process(slow_fits):
    with pytest.warns(UserWarning, match="n_jobs has no effect"):
        search = search_of_processes(n_jobs=2).fit(X, y, lock=threading.Lock())
    assert processes(search) == {os.getpid()}


def test_a_search_outlives_a_worker(client, tmp_path):
    def die_once(_):
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    search = DaskOptSearchCV(Bowl(on_fit=die_once), A, n_iter=4, client=client, refit=False)
    assert np.isfinite(search.fit(X, y).cv_results_["mean_test_score"]).all()
    client.wait_for_workers(2)


@pytest.mark.filterwarnings("ignore:One or more of the")
def test_a_fit_that_dask_gives_up_on_has_failed(client):
    def allow_failures(count, dask_scheduler):
        before, dask_scheduler.allowed_failures = dask_scheduler.allowed_failures, count
        return before

    def on_fit(model):
        if model.a:
            time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGKILL)

    folds = [(np.arange(6), np.arange(6, 12))]
    search = DaskOptSearchCV(Bowl(on_fit=on_fit), {"a": [0, 1]}, n_iter=2, cv=folds, client=client)
    before = client.run_on_scheduler(allow_failures, 0)
    try:
        with pytest.warns(FitFailedWarning, match="Each worker that tried this fit died"):
            assert search.fit(X, y).best_params_ == {"a": 0}
    finally:
        client.run_on_scheduler(allow_failures, before)
        client.wait_for_workers(2)
