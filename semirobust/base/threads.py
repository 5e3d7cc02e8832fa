"""How many threads the kernels use."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

_BLOCK_ROWS = 16_384
_LIMIT: ContextVar[int | None] = ContextVar("semirobust_threads", default=None)
_SERIAL = ContextVar("semirobust_serial_blas", default=False)


@functools.cache
def _cores() -> int:
    return joblib.cpu_count()


def thread_count() -> int:
    """Threads for a kernel called now: ``n_jobs``, OMP_NUM_THREADS, or every core."""
    limit = _LIMIT.get()
    if limit is not None:
        return limit
    setting = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(setting), 1) if setting.isdigit() else _cores()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _serial_blas() -> Iterator[None]:
    """A context in which BLAS has one thread.

    A threaded BLAS sums in an order that depends on the thread count, and its idle
    threads spin against the kernels'.
    """
    if _SERIAL.get():
        yield
        return
    token = _SERIAL.set(True)
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _SERIAL.reset(token)


@contextmanager
def limit_threads(n_jobs: int | None) -> Iterator[None]:
    """Give the kernels ``n_jobs`` threads (-1: all cores), and BLAS one."""
    if n_jobs is None:
        count = thread_count()
    else:
        count = min(n_jobs, _cores()) if n_jobs > 0 else max(_cores() + 1 + n_jobs, 1)
    token = _LIMIT.set(count)
    try:
        with _serial_blas():
            yield
    finally:
        _LIMIT.reset(token)


def serial_blas(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` with BLAS on one thread, leaving the kernels' count alone."""

    @functools.wraps(function)
    def limited(*args: P.args, **keywords: P.kwargs) -> T:
        with _serial_blas():
            return function(*args, **keywords)

    return limited


def sum_over_blocks(
    terms: Callable[[slice], tuple[Any, ...]], nobs: int
) -> tuple[Any, ...]:
    """Add up what ``terms`` returns for each block of rows, on the kernels' threads.

    NumPy and SciPy release the GIL inside a block. The blocks depend on ``nobs``
    alone, so the thread count cannot change the sums.
    """
    count = -(-nobs // _BLOCK_ROWS)
    if count <= 1:
        return terms(slice(0, nobs))
    blocks = [slice(j * nobs // count, (j + 1) * nobs // count) for j in range(count)]
    settings: dict[str, Any] = dict(np.geterr())  # each thread has its own

    def run(rows: slice) -> tuple[Any, ...]:
        with np.errstate(**settings):
            return terms(rows)

    with _serial_blas(), ThreadPoolExecutor(thread_count()) as pool:
        return tuple(map(sum, zip(*pool.map(run, blocks), strict=True)))
