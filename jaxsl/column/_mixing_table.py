"""A closure as a table against the gradient Richardson number.

Tabulating at fixed zeta needs no inversion and puts a critical Ri on a node; 1/phi is linear in
Ri for Dyer's stable side, so there the table is exact. The values are then moved to nodes that
are evenly spaced floating-point numbers, so that the bits of Ri give its row without a search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl.closures._closure import Closure
from jaxsl.column._lanes import look_up

_NODES, _UNSTABLE_NODES = 512, 192
# Each side has 2^6 rows in each of 28 octaves of 1 + |Ri|/knee, with a knee near 1/256.
_ROW_BITS, _OCTAVES, _KNEE = 6, 28, 2.0**-8
_SIDE_ROWS = _OCTAVES << _ROW_BITS
# ln |Ri| rises by at least this much times the change of ln(1 + 1/phi). Dyer's rises by 1 or more.
_LEAST_RISE = 0.2
# The trace of the fluxes' Jacobian keeps at least this share of what it would be at a fixed K.
_LEAST_TRACE = 0.5
# The damping covers the steepest K within this share of a face's Ri, which a stage may cross.
_REACH = 0.3


def _node_zeta(dtype: np.dtype) -> np.ndarray:
    """From -1e5 through 0 to 1e5, in steps of 5 % in stable air and 9 % in unstable air."""
    unstable, stable = (
        0.01 * np.sinh(np.linspace(0, np.arcsinh(1e7), count))
        for count in (_UNSTABLE_NODES + 1, _NODES - _UNSTABLE_NODES)
    )
    return np.concatenate([-unstable[:0:-1], stable]).astype(dtype)


def _running(reduce: Callable[..., Array], values: Array) -> Array:
    """Each value >= 0 reduced with all that lie between it and neutral."""
    index = np.arange(values.size) - _UNSTABLE_NODES
    between = (index[:, None] * index[None] >= 0) & (np.abs(index[None]) <= np.abs(index[:, None]))
    return reduce(jnp.where(between, values[None], 0.0), axis=1)


def _inverse_phi(closure: Closure, zeta: np.ndarray) -> tuple[Array, Array]:
    """|Ri| and rows of (1/phi_m, 1/phi_h). Where a form has ended, its last node stands in."""

    def phi(zeta: Array) -> Array:
        return jnp.stack([closure.phi_m(zeta), closure.phi_h(zeta)], axis=1)

    exists = (jax.lax.stop_gradient(phi(jnp.asarray(zeta))) > 0).all(axis=1)
    reach = _running(jnp.max, jnp.where(exists, np.abs(zeta), 0.0))
    inverse = 1 / phi(reach * np.sign(zeta))
    return reach * inverse[:, 0] ** 2 / inverse[:, 1], inverse


def _well_posed(size: Array, inverse: Array) -> Array:
    """|Ri|, raised so that K ramps wherever it would change too fast for diffusion.

    Where Ri is level or falls with |zeta|, K would jump. Where K_h falls much faster than 2 K_m,
    the trace that `_damping` describes would be negative: small layers would then grow, the faster
    the finer the grid, and so would every derivative of the run.
    """
    index = np.arange(size.size)
    inner = index - np.sign(index - _UNSTABLE_NODES)
    level = jnp.log1p(inverse)
    steady = _LEAST_RISE * jnp.abs(level - level[inner]).max(axis=1)
    twice_m, f_h = 2 * inverse[:, 0] ** 2, inverse[:, 0] * inverse[:, 1]
    excess, total = f_h - twice_m, f_h + twice_m
    diffusive = (excess[inner] - excess) / ((1 - _LEAST_TRACE) * (total + total[inner]) / 2)
    least = jnp.exp(jnp.minimum(_running(jnp.sum, jnp.maximum(steady, diffusive)), 40.0))
    return _running(jnp.max, size / least) * least


def _damping(ri: Array, inverse: Array) -> Array:
    """Half of how fast the fluxes can grow with the gradients, over l^2 S.

    With K = l^2 S f(Ri) and ' for d/d ln Ri, their Jacobian has the trace
    2 f_m + f_h + f_h' - 2 f_m' and the determinant 2 f_m (f_h + f_h') - 3 f_m' f_h. If its
    eigenvalues are complex, a step is stable only under a damping of the second over the first.
    """
    f_m, f_h = inverse[:, 0] ** 2, inverse[:, 0] * inverse[:, 1]
    total = jnp.abs(ri)[None] + jnp.abs(ri)[:, None] + 1e-9
    outward = jnp.where(ri < 0, -1, 1)[:, None]  # At neutral a sign of 0 would make all nodes near.
    apart = 2 * outward * (ri[None] - ri[:, None]) / total  # This is about the step in ln Ri.
    nearness = jnp.maximum(1 - (apart / _REACH) ** 2, 0.0) ** 2
    slope_m, slope_h = ((f[None] - f[:, None]) * apart / (apart**2 + 1e-6) for f in (f_m, f_h))
    steepest = (nearness * (slope_h - 2 * slope_m)).max(axis=1)
    mean_m, mean_h = ((f[None] + f[:, None]) / 2 for f in (f_m, f_h))
    still = 2 * mean_m + mean_h + 1e-9
    trace = jnp.maximum(still + slope_h - 2 * slope_m, _LEAST_TRACE * still)
    turning = (2 * mean_m * (mean_h + slope_h) - 3 * slope_m * mean_h) / trace
    return jnp.maximum(jnp.maximum(f_m + steepest / 2, f_h), (nearness * turning).max(axis=1))


class RichardsonTable(NamedTuple):
    """1/phi_m, 1/phi_h and the damping: piecewise linear in Ri, and constant beyond the ends."""

    stable_knee: Array
    first_row: Array  # It is 0, unless each face has its own table and they are joined end to end.
    intercepts: list[Array]
    slopes: list[Array]

    @classmethod
    def of(cls, closure: Closure, dtype: np.dtype) -> "RichardsonTable":
        zeta = _node_zeta(dtype)
        size, inverse = _inverse_phi(closure, zeta)
        # The last node lies well past a critical Ri, so that the damping too can end.
        last = np.where(zeta == zeta[-1], 1 + 2 * _REACH, 1).astype(dtype)
        nodes = np.sign(zeta) * last * _well_posed(size, inverse)
        curves = [*inverse.T, _damping(nodes, inverse)]

        # The stable knee is moved so that a critical Ri falls at the end of an octave.
        octaves = jnp.clip(jnp.round(jnp.log2(nodes[-2] / _KNEE)), 1, _OCTAVES - 1)
        knee = nodes[-2] / (jnp.exp2(jax.lax.stop_gradient(octaves)) - 1)
        octave, step = np.divmod(np.arange(_SIDE_ROWS + 1), 2**_ROW_BITS)
        edges = (2.0**octave * (1 + step / 2**_ROW_BITS) - 1).astype(dtype)
        ri = jnp.stack([-_KNEE * edges, knee * edges])
        values = [jnp.interp(ri, nodes, curve) for curve in curves]
        slopes = [jnp.diff(value) / jnp.diff(ri) for value in values]
        intercepts = [x[:, :-1] - b * ri[:, :-1] for x, b in zip(values, slopes, strict=True)]
        return cls(knee, jnp.int32(0), *jax.tree.map(jnp.ravel, (intercepts, slopes)))

    def joined(self) -> "RichardsonTable":
        """One table from a stack that has one for each face."""
        first_row = 2 * _SIDE_ROWS * jnp.arange(self.first_row.size, dtype=jnp.int32)
        rows = jax.tree.map(jnp.ravel, (self.intercepts, self.slopes))
        return RichardsonTable(self.stable_knee, first_row, *rows)

    def at(self, ri: Array) -> list[Array]:
        """The three values on each face. Fusing these passes would stop them being vectorised."""
        own_pass, reach = jax.lax.optimization_barrier, 0.99 * 2.0**_OCTAVES
        ri = own_pass(jnp.clip(ri, -reach * _KNEE, reach * self.stable_knee))
        size = 1 + ri * jnp.where(ri < 0, -1 / _KNEE, 1 / self.stable_knee)
        # A float32 is 127 + its octave, then 23 bits of its place within that octave.
        bits = jax.lax.bitcast_convert_type(size.astype(jnp.float32), jnp.int32)
        row = jnp.clip((bits >> (23 - _ROW_BITS)) - (127 << _ROW_BITS), 0, _SIDE_ROWS - 1)
        row = own_pass(jnp.where(ri < 0, row, row + _SIDE_ROWS) + self.first_row)
        pairs = zip(self.intercepts, self.slopes, strict=True)
        return own_pass([look_up(a, row) + look_up(b, row) * ri for a, b in pairs])
