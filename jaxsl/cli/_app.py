"""The list of commands. Their modules import JAX and pandas only when a command runs."""

import atexit
import gc
import importlib
from collections.abc import Sequence

import typer

from jaxsl._core.errors import InputError
from jaxsl.cli._terminal import note

_COMMANDS = (
    "fit",
    "compare",
    "fluxes",
    "inspect",
    "closures",
    "spectra",
    "column",
    "grid",
    "sea",
    "export",
    "bench",
)

app = typer.Typer(
    help="The atmospheric surface layer: fit closures to tower profiles and compute fluxes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(lambda: None)
for _name in _COMMANDS:
    app.command(_name)(importlib.import_module(f"jaxsl.cli._{_name}").command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends it with one line on standard error and exit status 1."""
    if arguments is None:
        # The process is ours. Its last collection of JAX's many objects would take half a second.
        atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="jaxsl")
    except (InputError, OSError) as error:
        note(f"jaxsl: {' '.join(str(error).splitlines())}")
        raise SystemExit(1) from None
    except MemoryError:
        note("jaxsl: the input does not fit in the memory; split it by time")
        raise SystemExit(1) from None
