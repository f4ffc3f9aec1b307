"""The switch between the tuned solvers and the same algorithms in ordinary JAX."""

import contextlib
import os
from collections.abc import Iterator

import jax

# JAX keys its caches of traces on this value, so a function is traced once for each path.
PLAIN = jax.make_user_context(os.environ.get("JAXSL_PLAIN", "0") not in ("", "0"))


@contextlib.contextmanager
def plain_jax(enabled: bool = True) -> Iterator[None]:
    """Run the solvers in ordinary JAX, without jaxsl's own primitives, inside a `with` block.

    The answers are the same to rounding, but every point waits for the slowest search. Use it to
    read or transform a solver's jaxpr, or if a new JAX breaks the tuned path. The environment
    variable JAXSL_PLAIN=1 does the same for a whole process.

    Args:
        enabled: False returns to the tuned path.

    >>> import jaxsl
    >>> with jaxsl.plain_jax():
    ...     s = jaxsl.solve_bulk("dyer1974", wind=5, theta=290, theta_surface=288, z=10, z0m=0.1)
    >>> print(f"{s.ustar:.4f}")
    0.3761
    """
    with PLAIN(bool(enabled)):
        yield


def is_plain() -> bool:
    """Whether jaxsl's own primitives are switched off."""
    return bool(PLAIN.value)
