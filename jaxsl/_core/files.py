"""Write files whole or not at all, and never over an input."""

import contextlib
import contextvars
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxsl._core.errors import InputError

# These names wait for the end of `all_or_none`, each with its scratch file or None to be removed.
_WAITING = contextvars.ContextVar[dict[Path, Path | None] | None]("waiting", default=None)


def printable(text: str) -> str:
    """Text, such as a file's name, with the characters that steer a terminal spelled out."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def refuse_overwrite(outputs: Iterable[str | Path], inputs: Iterable[str | Path | None]) -> None:
    """Raise if any output is one of the inputs, under any name. Call it before long work."""
    sources = [Path(path) for path in inputs if path is not None and Path(path).exists()]
    for output in map(Path, outputs):
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(
                f"{output} is an input and would be overwritten; choose another output"
            )


@contextlib.contextmanager
def all_or_none() -> Iterator[None]:
    """The files written in this block take their names together, once all are complete."""
    if _WAITING.get() is not None:
        yield
        return
    waiting: dict[Path, Path | None] = {}
    token = _WAITING.set(waiting)
    try:
        yield
        for final, scratch in waiting.items():
            if scratch:
                scratch.replace(final)
            else:
                final.unlink(missing_ok=True)
    finally:
        _WAITING.reset(token)
        for scratch in filter(None, waiting.values()):
            scratch.unlink(missing_ok=True)


def remove(path: Path) -> None:
    """Remove a file if it is there; inside `all_or_none`, only once the others are complete."""
    if (waiting := _WAITING.get()) is None:
        path.unlink(missing_ok=True)
    else:
        waiting[path] = None


@contextlib.contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A scratch path beside `path`, with its suffix, that takes its name if the block succeeds."""
    final = Path(path).resolve()
    if final.exists() and not final.is_file():
        raise InputError(f"{path} is not a regular file; give the name of a file to write")
    final.parent.mkdir(parents=True, exist_ok=True)
    scratch = final.with_name(f".partial-{uuid.uuid4().hex[:8]}-{final.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if (waiting := _WAITING.get()) is None:
            scratch.replace(final)
        else:
            waiting[final] = scratch
    except BaseException:
        scratch.unlink(missing_ok=True)
        raise


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
