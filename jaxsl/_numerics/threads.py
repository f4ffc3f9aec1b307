"""Work spread over the processor's cores."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxsl._numerics.plain import PLAIN

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 8
# JAX keeps these for each thread, so a worker would otherwise start from the global values.
_THREAD_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    PLAIN,
)
_worker = threading.local()


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Map over the processor's cores, in the caller's precision and on the caller's device.

    XLA releases Python's lock. If one item raises, or the caller stops, no work goes on afterwards:
    items that have not begun never do, and those under way end at their next call of this function.
    """
    items, outer = list(items), getattr(_worker, "stops", ())
    if any(stop.is_set() for stop in outer):
        raise CancelledError
    settings = [(own, own.value) for own in _THREAD_SETTINGS]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (count := min(cores or 1, _MOST_THREADS, len(items))) < 2:
        yield from map(work, items)
        return

    stop, errors = threading.Event(), []

    def run(item: _Item) -> _Result:
        _worker.stops = (*outer, stop)
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            try:
                return work(item)
            except Exception as error:
                errors.append(error)
                stop.set()
                raise

    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(run, items)
    except CancelledError:
        raise errors[0] from None  # This item was stopped by the error of a later one.
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
