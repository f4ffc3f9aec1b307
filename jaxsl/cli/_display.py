"""Paragraphs and progress in the terminal."""

import contextlib
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator

from jaxsl.cli._terminal import note, with_flags

_LOG_INTERVAL = 5.0  # So many seconds pass between lines where standard error is no terminal.


def bullets(messages: Iterable[str]) -> str:
    """One line for each message, with its advice given as flags."""
    return "\n".join(f"- {with_flags(message)}" for message in messages)


def section(title: str, body: str) -> str:
    """An indented body under its title; empty if the body is."""
    return body and f"{title}\n{textwrap.indent(body, '  ')}"


def paragraphs(*parts: str) -> str:
    """Those that are not empty, with blank lines between."""
    return "\n\n".join(filter(None, parts))


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal; elsewhere an occasional line on standard error."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("") as status:
            yield lambda message: status.update(Text(message))
        return
    last = time.monotonic()

    def log(message: str) -> None:
        nonlocal last
        if time.monotonic() - last > _LOG_INTERVAL:
            last = time.monotonic()
            note(message)

    yield log
