"""`jaxsl export`: a ready scheme as C or Fortran, or a closure as a table."""

from pathlib import Path
from typing import Annotated

import typer

from jaxsl._core.errors import InputError
from jaxsl.cli._outputs import Force, check_outputs
from jaxsl.cli._terminal import note, start_jax


def _features(pairs: list[str]) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in (pair.rsplit("=", 1) for pair in pairs)}
    except ValueError:
        raise InputError("--features takes NAME=VALUE, such as height=10") from None


def command(
    closure: Annotated[
        str,
        typer.Argument(metavar="NAME|FIT.json", help="A preset, a sea scheme, a fit or a scheme."),
    ],
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="Ends in .c, .f90 or .csv.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The same, as an option.")
    ] = None,
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="Starts every public name in the code.")
    ] = "jaxsl",
    features: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Hold a learned closure's feature; repeatable."),
    ] = None,
    closure_only: Annotated[
        bool, typer.Option("--closure-only", help="Leave any roughness model behind.")
    ] = False,
    single: Annotated[bool, typer.Option("--single", help="Use single precision.")] = False,
    steps: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Take so many Newton steps, with no open loop."),
    ] = None,
    offload: Annotated[
        str | None,
        typer.Option(metavar="openacc|openmp", help="Mark the Fortran routines for a device."),
    ] = None,
    force: Force = False,
) -> None:
    """Write a surface-layer scheme as C or Fortran, or a closure's phi and psi as a table."""
    path = file or output
    if path is None or (file and output):
        raise InputError("name one file to write, as in: jaxsl export dyer1974 closure.f90")
    held = _features(features or [])
    check_outputs([path], [closure], force)
    start_jax()
    from jaxsl.io.export._export import export

    export(
        closure,
        path,
        prefix=prefix,
        features=held,
        closure_only=closure_only,
        single=single,
        steps=steps,
        offload=offload,
    )
    note(f"wrote {path}")
