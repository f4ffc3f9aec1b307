"""Result types that `jax.export` can write with a program, and read back."""

import dataclasses
from typing import Any, TypeVar, cast

import jax

_Type = TypeVar("_Type", bound=type)


def exportable(kind: _Type) -> _Type:
    """Register a named tuple, or a module with no static field, under its public name."""
    name = f"jaxsl.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return kind

    def structure(_: bytes) -> object:
        """It is the same for every instance, so nothing of it is written."""
        blank = kind(**{field.name: None for field in dataclasses.fields(cast(Any, kind))})
        return jax.tree_util.default_registry.flatten_one_level(blank)[1]

    jax.export.register_pytree_node_serialization(
        kind, serialized_name=name, serialize_auxdata=lambda _: b"", deserialize_auxdata=structure
    )
    return kind
