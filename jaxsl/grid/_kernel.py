"""A solver as a function of NumPy chunks of any shape, compiled once."""

import dataclasses
import functools
import math
import threading
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._core.arrays import cast_floats
from jaxsl.grid._conversion import Conversion

# Every chunk is solved in blocks of this many points, so one program serves all shapes and the
# solver's temporaries do not grow with the chunk.
BLOCK = 32768
_KERNELS_KEPT = 32


@dataclasses.dataclass(frozen=True)
class Slot:
    """Stands among the arguments for the field with this index."""

    index: int


def is_option(name: str, value: object) -> bool:
    """Whether an argument selects a program rather than feeding one."""
    return value is None or isinstance(value, bool | str) or name == "steps"


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_block(
    solver: Callable[..., Any], names: tuple[str, ...], options: tuple[Any, ...], numbers: Any
) -> list[jax.Array]:
    result = solver(**dict(options), **numbers)
    outputs = [getattr(result, name) for name in names]
    return [
        jnp.broadcast_to(output.astype(jnp.int8) if output.dtype == bool else output, BLOCK)
        for output in outputs
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """Call it with one chunk of each field; it returns one array for each of `names`."""

    solver: Callable[..., Any]
    arguments: dict[str, Any]
    conversions: tuple[Conversion, ...]
    names: tuple[str, ...]
    dtype: np.dtype
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, *chunks: np.ndarray) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, chunks))
        points = math.prod(shape)
        flat = [np.broadcast_to(chunk, shape).reshape(-1) for chunk in chunks]
        outputs = [np.empty(points, dtype) for dtype in self.output_dtypes]
        with self._precision():
            for start in range(0, points, BLOCK):
                part = slice(start, start + BLOCK)
                blocks = [
                    self._block(values[part], conversion)
                    for values, conversion in zip(flat, self.conversions, strict=True)
                ]
                for output, block in zip(outputs, _solve_block(*self._fill(blocks)), strict=True):
                    output[part] = np.asarray(block)[: points - start]
        shaped = tuple(output.reshape(shape) for output in outputs)
        return shaped if len(shaped) > 1 else shaped[0]

    @functools.cached_property
    def output_dtypes(self) -> list[np.dtype]:
        """The outputs' types. Tracing for them reports a wrong argument before any computing."""
        blocks = [np.empty(BLOCK, self.dtype)] * len(self.conversions)
        with self._precision():
            return [output.dtype for output in _solve_block.eval_shape(*self._fill(blocks))]

    def _precision(self) -> Any:
        # The setting belongs to a thread, so only the thread that computes can make it.
        return jax.enable_x64(self.dtype == np.float64)

    def _block(self, values: np.ndarray, conversion: Conversion) -> np.ndarray:
        block = np.empty(BLOCK, self.dtype)
        block[: values.size] = values
        block[values.size :] = np.nan  # Missing points cost the root finder nothing.
        conversion.apply(block)
        return block

    @functools.cached_property
    def _parts(self) -> tuple[tuple[Any, ...], list[Any], Any]:
        options = tuple(sorted(item for item in self.arguments.items() if is_option(*item)))
        numbers = {
            name: value for name, value in self.arguments.items() if not is_option(name, value)
        }
        return options, *jax.tree.flatten(cast_floats(numbers, self.dtype))

    def _fill(self, blocks: list[np.ndarray]) -> tuple[Any, ...]:
        options, leaves, structure = self._parts
        filled = [blocks[leaf.index] if isinstance(leaf, Slot) else leaf for leaf in leaves]
        return self.solver, self.names, options, structure.unflatten(filled)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, tuple(getattr(self, field.name) for field in dataclasses.fields(self))


_kernels: dict[str, Kernel] = {}
_kernels_lock = threading.Lock()


def _received(*fields: Any) -> Kernel:
    """Unpack a kernel on a Dask worker, as the first copy of it that arrived there.

    Each task brings its own copy of a user's function, which JAX would compile anew.
    """
    kernel = Kernel(*fields)
    with _kernels_lock:
        _kernels[kernel.token] = kernel = _kernels.pop(kernel.token, kernel)
        if len(_kernels) > _KERNELS_KEPT:
            del _kernels[next(iter(_kernels))]
    return kernel
