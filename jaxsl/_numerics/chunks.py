"""A compiled function of a chunk of records, applied to any number of them."""

import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxsl._numerics.loops import is_traced

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Kernel = Callable[[Any, Any, Any], tuple[Any, Any]]

_CPU_WIDTH = 128  # A chunk's Jacobians then stay in the cache.
_ACCELERATOR_WIDTH = 65536
_MOST_THREADS = 8


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Map over the processor's cores, in the caller's precision. XLA releases Python's lock."""
    items, x64 = list(items), jax.config.jax_enable_x64
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (count := min(cores or 1, _MOST_THREADS, len(items))) < 2:
        return [work(item) for item in items]

    def run(item: _Item) -> _Result:
        with jax.enable_x64(x64):
            return work(item)

    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _place(leaf: np.ndarray, mesh: jax.sharding.Mesh) -> jax.Array:
    spec = jax.sharding.PartitionSpec(*[None] * (leaf.ndim - 1), mesh.axis_names)
    sharding = jax.sharding.NamedSharding(mesh, spec)
    return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)


def _fetch(leaf: jax.Array) -> np.ndarray:
    if leaf.is_fully_addressable or leaf.is_fully_replicated:
        return np.asarray(leaf)
    return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))


def _from_host(
    kernel: Kernel, shared: Any, each: Any, count: int, mesh: jax.sharding.Mesh | None
) -> tuple[Any, Any]:
    devices = 1 if mesh is None else mesh.size
    most = _CPU_WIDTH if jax.default_backend() == "cpu" else _ACCELERATOR_WIDTH
    width = devices * int(np.clip(2 ** (-(-count // devices) - 1).bit_length(), _CPU_WIDTH, most))
    leaves, structure = jax.tree.flatten(each)
    if mesh is None and count > width:
        shared = jax.device_put(shared)

    joined: list[np.ndarray] = []
    lock = threading.Lock()

    def run(start: int) -> Any:
        index = np.arange(start, start + width)
        taken = slice(start, start + width) if index[-1] < count else np.minimum(index, count - 1)
        chunk: list[Any] = [index < count, *(leaf[..., taken] for leaf in leaves)]
        real, *chunk = chunk if mesh is None else [_place(leaf, mesh) for leaf in chunk]
        totals, part = kernel(shared, jax.tree.unflatten(structure, chunk), real)
        own, layout = jax.tree.flatten(jax.tree.map(_fetch, part))
        # Each chunk goes to its place at once, so that the answer is never in memory twice.
        with lock:
            if not joined:
                joined.extend(np.empty((*leaf.shape[:-1], count), leaf.dtype) for leaf in own)
        for whole, leaf in zip(joined, own, strict=True):
            whole[..., start : start + width] = leaf[..., : count - start]
        return jax.tree.map(_fetch, totals), layout

    # Hosts that share a mesh must start their programs in one order.
    starts = range(0, count, width)
    totals, layouts = zip(
        *(in_threads(run, starts) if mesh is None else map(run, starts)), strict=True
    )
    return jax.tree.map(lambda *own: sum(own), *totals), jax.tree.unflatten(layouts[0], joined)


def _in_turn(kernel: Kernel, count: int, shared: Any, each: Any) -> tuple[Any, Any]:
    index = np.arange(-(-count // _CPU_WIDTH) * _CPU_WIDTH).reshape(-1, _CPU_WIDTH)
    taken = np.minimum(index, count - 1)
    chunks = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., taken], -2, 0), each)
    totals, parts = jax.lax.map(lambda chunk: kernel(shared, *chunk), (chunks, index < count))

    def joined(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], index.size)[..., :count]

    return jax.tree.map(lambda leaf: leaf.sum(axis=0), totals), jax.tree.map(joined, parts)


def map_chunks(
    kernel: Kernel, shared: Any, each: Any, mesh: jax.sharding.Mesh | None = None
) -> tuple[Any, Any]:
    """Apply `kernel(shared, chunk, real)` to all records, which lie along the last axis of `each`.

    The kernel returns (totals, per record); the totals are summed over chunks. `real` is False for
    the copies of the last record that pad a chunk. With concrete inputs the answer is in NumPy, and
    one compiled program serves any number of records. A mesh spreads each chunk over its devices.
    """
    count = jax.tree.leaves(each)[0].shape[-1]
    if not is_traced(shared, each):
        return _from_host(kernel, shared, each, count, mesh)
    return jax.lax.platform_dependent(
        shared,
        each,
        cpu=functools.partial(_in_turn, kernel, count),
        default=lambda shared, each: kernel(shared, each, np.ones(count, bool)),
    )
