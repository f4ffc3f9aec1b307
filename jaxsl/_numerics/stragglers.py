"""Gather the few points that a fixed pass leaves, so that only they pay for the search."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._numerics.fusion import fused

# It takes the gathered operands and which of their slots are in use, and returns the new results.
Redo: TypeAlias = Callable[[list[Array], Array], list[Array]]

_WORD = 32


def _index(flags: Array, cpu: bool) -> tuple[Array, Array]:
    """A vector of flags as 32-bit words, and the running count of set flags after each word."""
    count = (flags.size + _WORD - 1) // _WORD
    padded = jax.lax.dynamic_update_slice(jnp.zeros(count * _WORD, bool), flags, (0,))
    bits = (
        padded.reshape(count, _WORD).astype(jnp.uint32) << jnp.arange(_WORD, dtype=jnp.uint32)[None]
    )
    words = bits.sum(axis=1, dtype=jnp.uint32)
    counts = jax.lax.population_count(words).astype(jnp.int32)
    if not cpu:
        return words, jnp.cumsum(counts, dtype=jnp.int32)
    # A CPU compiles `cumsum` into ten kernels, and this loop into one.
    return words, jax.lax.scan(lambda total, count: (total + count,) * 2, jnp.int32(0), counts)[1]


def _positions(words: Array, totals: Array, ranks: Array) -> Array:
    """Where the set flags of the given ranks stand. This is ten times faster than `jnp.nonzero`."""
    # This is `jnp.searchsorted`, which cannot take an array of symbolic length.
    bits = 26 if jax.export.is_symbolic_dim(totals.size) else totals.size.bit_length()

    def narrow(turn: Array, index: Array) -> Array:
        trial = index + (jnp.int32(1 << (bits - 1)) >> turn.astype(jnp.int32))
        return jnp.where(totals.at[trial - 1].get(mode="clip") <= ranks, trial, index)

    index = jax.lax.fori_loop(0, bits, narrow, jnp.zeros_like(ranks))
    word, total = (x.at[index].get(mode="clip") for x in (words, totals))
    return jax.vmap(functools.partial(fused, _position))(index, word, total, ranks)


def _position(index: Array, word: Array, total: Array, rank: Array) -> Array:
    """That of a set flag, given its word and the count of flags up to the end of that."""
    remaining = rank - total + jax.lax.population_count(word).astype(jnp.int32)
    bit = jnp.int32(0)
    for width in (16, 8, 4, 2, 1):
        below = jax.lax.population_count(word << (_WORD - width - bit).astype(jnp.uint32))
        bit = jnp.where(below.astype(jnp.int32) <= remaining, bit + width, bit)
    return index * _WORD + bit


def gather(operand: Array, core: int, shape: tuple[int, ...], at: Array) -> Array:
    """An operand's values at the positions `at`, which has a row for each shard of the points."""
    own, rest = operand.shape[: operand.ndim - core], operand.shape[operand.ndim - core :]
    length = math.prod(shape) // len(at)
    if not own:
        return operand
    if own == shape:
        return jax.vmap(lambda row, i: row[i])(operand.reshape(len(at), length, *rest), at)
    flat = at + length * jnp.arange(len(at), dtype=at.dtype)[:, None]
    indices: list[Array] = []
    for size, whole in zip(own[::-1], shape[::-1], strict=False):
        indices.insert(0, flat % whole % size)
        flat = flat // whole
    return operand[tuple(indices)]


def redo_where(
    flags: Array,
    redo: Redo,
    operands: Sequence[Array],
    cores: Sequence[int],
    results: list[Array],
    *,
    slots: int,
    shards: int,
    cpu: bool,
) -> list[Array]:
    """`results`, with what `redo` makes of the operands at each flagged point.

    Args:
        flags: which points to redo. Each of `results` has this shape.
        redo: the calculation, on arrays of `shards` by `slots` points.
        operands: arrays whose leading axes broadcast to the points.
        cores: how many trailing axes of each operand belong to one point.
        results: the values so far.
        slots: how many points of each shard to redo at a time.
        shards: the number of equal runs of points that are gathered apart from each other, so that
            points stay on the device that holds them.
        cpu: whether the program is for a CPU.
    """
    shape, length = flags.shape, flags.size // shards
    words, totals = jax.vmap(functools.partial(_index, cpu=cpu))(flags.reshape(shards, length))

    def redo_some(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        done, rows = state
        ranks = done + jnp.arange(slots, dtype=jnp.int32)
        wanted = ranks[None] < totals[:, -1:]
        at = jax.vmap(_positions, (0, 0, None))(words, totals, ranks)
        at = jnp.where(wanted, at, length)  # Writes beyond the end are dropped.
        gathered = [gather(x, core, shape, at) for x, core in zip(operands, cores, strict=True)]
        scatter = jax.vmap(lambda row, new, i: row.at[i].set(new, mode="drop"))
        new_rows = zip(rows, redo(gathered, wanted), strict=True)
        return done + slots, [scatter(row, new, at) for row, new in new_rows]

    most = totals[:, -1].max()
    start = jnp.int32(0), [result.reshape(shards, length) for result in results]
    _, rows = jax.lax.while_loop(lambda state: state[0] < most, redo_some, start)
    return [row.reshape(shape) for row in rows]
