"""The state of a training run as a versioned NumPy archive, which never holds a pickle."""

import dataclasses
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.files import atomic_path
from jaxsl._core.json_values import digest
from jaxsl.inference._options import Options

_Tree = TypeVar("_Tree")

# All formats hold the same arrays. Format 1 knows its run by the fit that training started from,
# and the others only by what the user gave, so that they outlive a better fit. Formats 1 and 2 held
# out days that began at midnight.
FIRST_FORMAT, FORMAT = 1, 3
_FORMATS = range(FIRST_FORMAT, FORMAT + 1)
_CURE = "delete it or name another file to start afresh"


def format_of(path: str | Path | None) -> int:
    """That of the checkpoint, or that which a new one gets."""
    return _read(Path(path))[0] if path is not None and Path(path).exists() else FORMAT


def resuming(options: Options, path: str | Path | None) -> Options:
    """The options under which the checkpoint's run began. Format 1 had a simpler fit."""
    if format_of(path) < FORMAT:
        options = dataclasses.replace(options, first_hour=0.0)
    if format_of(path) != FIRST_FORMAT:
        return options
    return dataclasses.replace(options, nuisance=False, further_starts=False)


def _read(path: Path) -> tuple[int, str, list[np.ndarray]]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            version, run = archive["jaxsl_checkpoint"].item(), archive["run"].item()
            count = len(archive) - 2 if version in _FORMATS else 0
            leaves = [archive[f"arr_{index}"] for index in range(count)]
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged, or is not a checkpoint ({error}); {_CURE}") from None
    if version not in _FORMATS:
        raise InputError(
            f"{path} has format {version!r}, and this jaxsl reads formats up to {FORMAT}; "
            f"upgrade jaxsl, or {_CURE}"
        )
    return version, run, leaves


class Checkpoint:
    """A file for the run that `identity` describes. A state's last leaf may grow in length."""

    def __init__(self, path: str | Path, identity: Sequence[Any]) -> None:
        self.path, self.run, self.format = Path(path), digest(identity), format_of(path)

    def write(self, state: Any) -> None:
        """Write atomically, so that a kill leaves the earlier checkpoint whole."""
        leaves = map(np.asarray, jax.tree.leaves(state))
        try:
            with atomic_path(self.path) as scratch, scratch.open("wb") as file:
                np.savez(file, *leaves, jaxsl_checkpoint=self.format, run=self.run)
        except OSError as error:
            raise InputError(f"cannot write the checkpoint {self.path}: {error}") from None

    def resume(self, fresh: _Tree, is_alike: Callable[[_Tree], bool] = lambda _: False) -> _Tree:
        """The stored state; or `fresh`, which is then stored, if there is no file yet.

        A fit need not come out to the digit as it did for a file of format 1. So that file also
        counts as this run's if `is_alike` says so of its state.
        """
        if not self.path.exists():
            self.write(fresh)
            return fresh
        (_, run, stored), (wanted, structure) = _read(self.path), jax.tree.flatten(fresh)
        fits = [leaf.shape for leaf in stored[:-1]] == [np.shape(leaf) for leaf in wanted[:-1]]
        state = jax.tree.unflatten(structure, stored) if fits else fresh
        if run != self.run and not (self.format == FIRST_FORMAT and fits and is_alike(state)):
            raise InputError(
                f"{self.path} is from a run with other data, options or starting weights; {_CURE}"
            )
        if not fits:
            raise InputError(f"{self.path} is from a run with another optimiser; {_CURE}")
        return state
