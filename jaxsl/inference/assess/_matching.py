"""A closure's functions at fixed stabilities, and the constants that bring them near others."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl.closures._closure import Closure
from jaxsl.inference._curves import NODES
from jaxsl.inference.model._model import Coding, anonymous

_RIDGE = 0.25  # It keeps the constants that the nodes cannot tell near where they began.


@jax.jit
def _log_phi(closure: Closure, vector: Array, coding: Coding) -> tuple[Array, Array]:
    def of(vector: Array) -> tuple[Array, Array]:
        own = closure.replace(**dict(zip(closure.constants, coding.decoded(vector), strict=True)))
        values = jnp.log(jnp.stack([own.phi_m(NODES), own.phi_h(NODES)]))
        return values, values

    return jax.jacfwd(of, has_aux=True)(vector)


class Table(NamedTuple):
    """A closure at the nodes. Its vector holds the constants, the positive ones in logarithms."""

    vector: np.ndarray
    values: np.ndarray  # These are ln phi_m and ln phi_h, (2, nodes).
    slopes: np.ndarray  # These are their gradients in the vector.

    @classmethod
    def of(cls, closure: Closure, vector: np.ndarray | None = None) -> "Table":
        constants = np.array(list(closure.constants.values()), float)
        coding = Coding(constants > 0, np.ones(len(constants)))
        vector = coding.encoded(constants) if vector is None else vector
        slopes, values = _log_phi(cast_floats(anonymous(closure), np.float64), vector, coding)
        return cls(vector, np.asarray(values), np.asarray(slopes))


class Match(NamedTuple):
    """The end of `matched`."""

    vector: np.ndarray
    misfits: np.ndarray  # These are in the metric given.
    gain: np.ndarray  # This is the derivative of the vector in the target's values.


def matched(
    closure: Closure, sides: Sequence[str], target: Table, at: Sequence[int], root: np.ndarray
) -> Match:
    """The constants of some sides that minimise |root (target - ln phi)| at some nodes."""
    moves = np.array([path[0] in sides for path in closure._paths().values()])
    table = Table.of(closure)
    start = table.vector
    for _ in range(12):
        # A form that has ended is not judged beyond its end.
        misfits = root @ np.nan_to_num(target.values - table.values)[:, at].ravel()
        design = root @ np.nan_to_num(table.slopes[:, at]).reshape(len(misfits), -1) * moves
        inverse = np.linalg.inv(design.T @ design + _RIDGE * np.eye(len(start)))
        step = inverse @ (design.T @ misfits - _RIDGE * (table.vector - start))
        if np.abs(step).max() < 3e-3:
            break
        table = Table.of(closure, table.vector + step / max(1.0, 2 * np.abs(step).max()))
    return Match(table.vector, misfits, inverse @ design.T @ root)
