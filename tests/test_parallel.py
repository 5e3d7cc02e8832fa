"""Results do not depend on where, or on how many threads, they are computed."""

import functools
import os
import signal
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import joblib
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal

from semirobust.base.bootstrap import Resampling, run_bootstrap
from semirobust.base.threads import limit_threads, thread_count
from tests.models import CASES, clean_fit, only, standard_data


def draws(results, **options):
    keywords = {"reps": 20, "progress": False}
    drawn = results.get_robustcov_results("bootstrap", cov_kwds=keywords, **options)
    return drawn.bootstrap_params


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def die_once(marker, plan, counts):
    """Refit, but the first worker to reach draw 35 dies without a word."""
    if np.array_equal(counts, plan.counts(35)) and not marker.exists():
        marker.write_text(str(os.getpid()))
        os._exit(1)
    return counts[:3] * 1.0


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the dead worker's sockets
def test_dask_gives_the_same_draws_even_if_a_worker_is_lost(client, tmp_path):
    fits = [clean_fit(case.from_formula) for case in CASES]
    plan, marker = Resampling(1, 50, None), tmp_path / "died"
    refit = functools.partial(die_once, marker, plan)
    with joblib.parallel_config(backend="dask"):
        remote = [draws(results) for results in fits]
        survived = run_bootstrap(refit, plan, 3, reps=80, n_jobs=None, progress=False)
    for found, results in zip(remote, fits, strict=True):
        assert_array_equal(found, draws(results, n_jobs=1))
    assert int(marker.read_text()) != os.getpid()
    assert_array_equal(survived.params, [plan.counts(i)[:3] for i in range(80)])


def test_threads_give_the_same_draws(case):
    results = clean_fit(case.from_formula)
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(draws(results, n_jobs=2), draws(results, n_jobs=1))


@pytest.mark.parametrize("backend", ["loky", "threading"])
@only("has_jackknife")
def test_workers_give_the_same_jackknife(case, backend):
    results = clean_fit(case.from_formula)
    keywords = {"groups": standard_data().region // 2, "progress": False}
    with joblib.parallel_config(backend):
        one, two = (
            results.get_robustcov_results("cluster-crv3", n_jobs=n, **keywords).bse
            for n in (1, 2)
        )
    assert np.isfinite(one).all()
    assert_array_equal(one, two)


def threads_in_use(counts):
    pools = threadpoolctl.threadpool_info()
    blas = max((p["num_threads"] for p in pools if p["user_api"] == "blas"), default=1)
    return np.array([thread_count(), blas], dtype=float)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_use_one_thread_each(backend):
    before, plan = threads_in_use(None), Resampling(1, 5, None)
    with joblib.parallel_config(backend=backend), limit_threads(2):
        used = run_bootstrap(threads_in_use, plan, 2, reps=20, n_jobs=2, progress=False)
    assert (used.params == 1).all()
    assert_array_equal(threads_in_use(None), before)


def test_large_fits_do_not_depend_on_the_thread_count(case):
    model = case.from_formula(standard_data(3000 if case.is_iv else 40_000))
    one, two = (model.fit(cov_type="sandwich", n_jobs=n) for n in (1, 2))
    assert_array_equal(one.params, two.params)
    assert_array_equal(one.bse, two.bse)


def test_an_interrupt_ends_a_bootstrap_and_restores_the_threads(case, monkeypatch):
    results, before = clean_fit(case.from_formula), threads_in_use(None)
    counts = Resampling.counts

    def interrupted(plan, draw):
        if draw == 3:
            signal.raise_signal(signal.SIGINT)
        return counts(plan, draw)

    monkeypatch.setattr(Resampling, "counts", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            draws(results, n_jobs=1)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_array_equal(threads_in_use(None), before)


def in_new_process(script):
    """What a script prints on two threads, in a process that it may fork."""
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    root = Path(__file__).parent.parent
    return subprocess.check_output(
        command, env=environment, cwd=root, text=True
    ).split()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and OpenMP")
def test_threads_after_a_fork_under_a_limit_and_after_two_fits_at_once():
    shown = in_new_process("""
        import concurrent.futures, multiprocessing, numpy, threadpoolctl
        from semirobust.base.threads import thread_count
        from tests.models import CASES, standard_data

        def fit(place, n_jobs=2):
            model = CASES[place].from_formula(standard_data())
            return model.fit(cov_type="sandwich", n_jobs=n_jobs).params.tolist()

        def blas():
            pools = threadpoolctl.threadpool_info()
            return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]

        before, places = blas(), range(len(CASES))
        here = [fit(place) for place in places]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map_async(fit, places).get(300) == here)
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            # Before AVX, BLAS sums in an order that depends on an array's address.
            there = sum(pool.map(fit, places), [])
            print(numpy.allclose(there, sum(here, []), 1e-12, 0), blas() == before)
        with threadpoolctl.threadpool_limits(1):
            print(thread_count())
        print(thread_count())
    """)
    assert shown == ["True", "True", "True", "1", "2"]


def test_draws_that_release_the_gil_use_threads_by_default():
    def refit(counts):
        return np.array([threading.current_thread() is threading.main_thread(), 1.0])

    refit.releases_gil, plan = True, Resampling(1, 5, None)
    for n_jobs, on_main in (None, 0), (1, 1):
        with limit_threads(n_jobs or 2):
            used = run_bootstrap(refit, plan, 2, reps=9, n_jobs=n_jobs, progress=False)
        assert (used.params[:, 0] == on_main).all()
