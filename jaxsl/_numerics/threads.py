"""Work spread over the processor's cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 8


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Map over the processor's cores, in the caller's precision. XLA releases Python's lock."""
    items, x64 = list(items), jax.config.jax_enable_x64
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (count := min(cores or 1, _MOST_THREADS, len(items))) < 2:
        yield from map(work, items)
        return

    def run(item: _Item) -> _Result:
        with jax.enable_x64(x64):
            return work(item)

    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
