"""A compiled function of a chunk of records, applied to any number of them.

Records lie along the last axis of every array. They are cut into chunks, and a call to the device
takes a fixed number of chunks, so one compiled program serves any number of records. The chunks of
one call may belong to different members of a batch, such as the resamples of a bootstrap.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxsl._numerics.kernels import threaded_loop
from jaxsl._numerics.loops import is_traced
from jaxsl._numerics.threads import in_threads

Kernel = Callable[..., tuple[Any, Any]]

# A CPU takes its chunks in turn. Narrow ones fit its cache, and few records wait for a slow one.
_CPU_WIDTH, _CPU_CHUNKS = 32, 16
# Other devices take theirs all at once, and each has up to this many.
_WIDTH, _MOST_CHUNKS = 128, 512


class Member(NamedTuple):
    """One member of a batch. Members differ in their values and in their number of records."""

    records: Any
    own: tuple[Any, ...] = ()  # These are further arguments of the kernel.

    @property
    def length(self) -> int:
        return int(jax.tree.leaves(self.records)[0].shape[-1])


def _split(tree: Any, chunks: int) -> Any:
    """Arrays of (..., records) as (chunks, ..., width)."""

    def split(leaf: Any) -> Any:
        rows = range(leaf.ndim - 1)
        cut = leaf.reshape(*leaf.shape[:-1], chunks, leaf.shape[-1] // chunks)
        return cut.transpose(len(rows), *rows, leaf.ndim)

    return jax.tree.map(split, tree)


def _joined(leaf: Any) -> Any:
    """The inverse of `_split`."""
    moved = leaf.transpose(*range(1, leaf.ndim - 1), 0, leaf.ndim - 1)
    return moved.reshape(*leaf.shape[1:-1], len(leaf) * leaf.shape[-1])


# LLVM's costliest passes take an eighth of a fit's compilation, and gain nothing in running.
@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_llvm_disable_expensive_passes": True}
)
def _first_chunks(kernel: Kernel, shared: Any, chunks: Any, count: Any) -> Any:
    """The kernel on the first `count` chunks, one after the other."""

    def of_chunk(index: Any) -> Any:
        return kernel(shared, *jax.tree.map(lambda leaf: leaf[index], chunks))

    def store(index: Any, found: Any) -> Any:
        return jax.tree.map(lambda whole, new: whole.at[index].set(new), found, of_chunk(index))

    shapes = jax.eval_shape(of_chunk, count)
    empty = jax.tree.map(lambda x: jnp.zeros((_CPU_CHUNKS, *x.shape), x.dtype), shapes)
    return threaded_loop(count, store, empty)


@functools.partial(jax.jit, static_argnums=0)
def all_chunks(kernel: Kernel, shared: Any, chunks: Any) -> Any:
    """The kernel on all chunks at once."""
    return jax.vmap(lambda chunk: kernel(shared, *chunk))(chunks)


def _place(leaf: np.ndarray, mesh: jax.sharding.Mesh) -> jax.Array:
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(mesh.axis_names))
    return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)


def _fetch(leaf: jax.Array) -> np.ndarray:
    if leaf.is_fully_addressable or leaf.is_fully_replicated:
        return np.asarray(leaf)
    return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))


class _Run(NamedTuple):
    """The chunks that one member has in one call, and the first of its records in them."""

    member: int
    chunks: slice
    first: int


def _calls(lengths: Sequence[int], width: int, size: int) -> list[list[_Run]]:
    """The members' records dealt to calls of `size` chunks."""
    chunks = [(member, first) for member, n in enumerate(lengths) for first in range(0, n, width)]
    calls = []
    for start in range(0, len(chunks), size):
        runs, used = [], 0
        for member, group in itertools.groupby(chunks[start : start + size], lambda x: x[0]):
            own = list(group)
            runs.append(_Run(member, slice(used, used + len(own)), own[0][1]))
            used += len(own)
        calls.append(runs)
    return calls


def _from_host(
    kernel: Kernel, shared: Any, members: Sequence[Member], mesh: jax.sharding.Mesh | None
) -> list[tuple[Any, Any]]:
    leaves, structure = (
        [jax.tree.leaves(m.records) for m in members],
        jax.tree.structure(members[0].records),
    )
    lengths = [own[0].shape[-1] for own in leaves]
    in_turn = mesh is None and jax.default_backend() == "cpu"
    width, size = _CPU_WIDTH, _CPU_CHUNKS
    if not in_turn:
        devices = 1 if mesh is None else mesh.size
        each = -(-sum(-(-n // _WIDTH) for n in lengths) // devices)
        width, size = _WIDTH, devices * min(2 ** (each - 1).bit_length(), _MOST_CHUNKS)

    def gathered(runs: list[_Run]) -> Any:
        """The kernel's arguments by chunk. A member's last record pads its last chunk."""
        counts = np.diff([run.chunks.start for run in runs] + [size])
        parts, real = [], []
        for (member, _, first), count in zip(runs, counts, strict=True):
            index, last = np.arange(first, first + count * width), lengths[member] - 1
            taken = np.minimum(index, last) if index[-1] > last else slice(first, index[-1] + 1)
            parts.append([leaf[..., taken] for leaf in leaves[member]])
            real.append(index <= last)
        *records, is_real = _split(
            [np.concatenate(x, axis=-1) for x in (*zip(*parts, strict=True), real)], size
        )
        own = zip(*(members[run.member].own for run in runs), strict=True)
        by_chunk = [np.repeat(values, counts, axis=0) for values in own]
        return jax.tree.unflatten(structure, records), is_real, *by_chunk

    def call(runs: list[_Run]) -> tuple[Any, Any]:
        chunks = gathered(runs)
        if in_turn:
            found = _first_chunks(kernel, shared, chunks, np.int32(runs[-1].chunks.stop))
        else:
            placed = chunks if mesh is None else jax.tree.map(lambda x: _place(x, mesh), chunks)
            found = all_chunks(kernel, shared, placed)
        totals, each = jax.tree.map(_fetch, found)
        return totals, each

    calls = _calls(lengths, width, size)
    # Hosts that share a mesh must start their programs in one order.
    done = in_threads(call, calls) if mesh is None else map(call, calls)
    sums: list[list[Any]] = [[] for _ in members]
    answers: dict[int, list[np.ndarray]] = {}
    # Each chunk goes to its place at once, so that the answer is never in memory twice. This
    # thread allocates it, since the C library keeps a heap for each thread and shrinks none.
    for runs, (totals, each) in zip(calls, done, strict=True):
        rows, layout = jax.tree.flatten(each)
        for member, own, first in runs:
            length = lengths[member]
            if member not in answers:
                answers[member] = [np.empty((*x.shape[1:-1], length), x.dtype) for x in rows]
            for whole, leaf in zip(answers[member], rows, strict=True):
                part = _joined(leaf[own])[..., : length - first]
                whole[..., first : first + part.shape[-1]] = part
            sums[member].append(jax.tree.map(lambda x, own=own: x[own].sum(axis=0), totals))
    return [
        (jax.tree.map(lambda *x: sum(x), *own), jax.tree.unflatten(layout, answers[member]))
        for member, own in enumerate(sums)
    ]


def _traced(kernel: Kernel, shared: Any, member: Member) -> tuple[Any, Any]:
    length = member.length

    def in_turn(shared: Any, member: Member) -> tuple[Any, Any]:
        count = -(-length // _CPU_WIDTH)
        index = np.arange(count * _CPU_WIDTH)
        padded = jax.tree.map(lambda x: x[..., np.minimum(index, length - 1)], member.records)
        chunks = _split((padded, index < length), count)
        totals, each = jax.lax.map(lambda chunk: kernel(shared, *chunk, *member.own), chunks)
        each = jax.tree.map(lambda leaf: _joined(leaf)[..., :length], each)
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), totals), each

    def at_once(shared: Any, member: Member) -> tuple[Any, Any]:
        return kernel(shared, member.records, np.ones(length, bool), *member.own)

    return jax.lax.platform_dependent(shared, member, cpu=in_turn, default=at_once)


def map_batch(
    kernel: Kernel, shared: Any, members: Sequence[Member], mesh: jax.sharding.Mesh | None = None
) -> list[tuple[Any, Any]]:
    """For each member, `kernel(shared, chunk, real, *own)` applied to all its records.

    The kernel returns (totals, per record); the totals are summed over chunks. `real` is False for
    the copies of the last record that pad a chunk. With concrete inputs the answer is in NumPy. A
    mesh spreads the chunks of each call over its devices.
    """
    if is_traced(shared, members):
        return [_traced(kernel, shared, member) for member in members]
    return _from_host(kernel, shared, members, mesh)


def map_chunks(
    kernel: Kernel, shared: Any, records: Any, mesh: jax.sharding.Mesh | None = None
) -> tuple[Any, Any]:
    """`map_batch` for one set of records."""
    return map_batch(kernel, shared, [Member(records)], mesh)[0]
