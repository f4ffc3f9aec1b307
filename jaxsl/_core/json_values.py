"""Values as strict JSON holds them, and their checksum."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Dictionaries, lists and Python scalars; None stands for NaN and the infinities."""
    if dataclasses.is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def digest(parts: Sequence[Any]) -> str:
    """SHA-256 of texts, and of arrays' shapes and values, the same on every machine."""
    summary = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            summary.update(part.encode())
        else:
            summary.update(str(np.shape(part)).encode() + np.asarray(part, "<f8").tobytes())
    return summary.hexdigest()
