"""What every command needs: JAX set up, notes on standard error, JSON on standard output."""

import json
import re
import sys

import typer

from jaxsl._core.files import printable
from jaxsl.cli._cache import keep_compiled_programs as _keep_compiled_programs


def start_jax() -> None:
    """Use float64, and keep compiled programs between runs."""
    import jax

    jax.config.update("jax_enable_x64", True)
    _keep_compiled_programs()


def with_flags(text: str) -> str:
    """Turn the library's advice about arguments into advice about flags.

    >>> with_flags("give `z0m=`, `max_height=25`, `gains=True` or `nuisance=False`")
    'give --z0m, --max-height 25, --gains or --no-nuisance'
    """

    def flag(argument: re.Match[str]) -> str:
        name, value = argument[1].replace("_", "-"), argument[2]
        if value in ("", "True", "False"):
            return f"--no-{name}" if value == "False" else f"--{name}"
        return f"--{name} {value}"

    return re.sub(r"`(\w+)=([^`]*)`", flag, text)


def note(text: str) -> None:
    """Tell the user something on standard error."""
    print(printable(with_flags(text)), file=sys.stderr)


def echo(text: object, err: bool = False) -> None:
    """Print a result, in which the names of files and columns stay text."""
    typer.echo(printable(str(text)), err=err)


def print_json(document: object) -> None:
    """Write one strict JSON document. The caller turns NaN and infinities into None."""
    typer.echo(json.dumps(document, indent=1, allow_nan=False))
