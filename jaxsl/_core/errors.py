"""The error for input that cannot be used."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """A file, option or data set cannot be used. The message names the cause and the cure.

    Advice names Python's arguments, as `z0m=` or `gains=True`. Commands show them as flags.
    """


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put the subject, if there is one, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        if not subject:
            raise
        raise InputError(f"{subject}: {error}") from None
