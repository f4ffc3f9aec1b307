"""`jaxsl grid`: gridded NetCDF fields to a NetCDF file of fluxes."""

import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsl._core.errors import InputError
from jaxsl._core.text import TextTable
from jaxsl.cli._display import progress, section
from jaxsl.cli._input import KeepFlagged, SiteFile, roles_from
from jaxsl.cli._options import AsJson, _option, named_texts, names
from jaxsl.cli._outputs import Force, check_outputs
from jaxsl.cli._terminal import echo, note, print_json, start_jax

if TYPE_CHECKING:
    from jaxsl.grid._choice import Choice


def require_packages() -> None:
    """Refuse to go on without the packages that grids need."""
    from jaxsl.grid._extras import require

    try:
        require("this command", "xarray", "netCDF4", "dask")
    except ImportError as error:
        raise InputError(str(error)) from None


def input_rows(choice: "Choice") -> list[list[str]]:
    """Each role with its variable or number, its units and how it was chosen."""
    return [
        [role, s.value if isinstance(s.value, str) else f"{s.value:g}", s.units, s.origin]
        for role, s in choice.sources.items()
    ]


def _method(choice: "Choice", closure: str | None) -> str:
    parts = [f"solver {choice.solver}", closure and f"closure {closure}"]
    parts += ["cool skin" if choice.cool_skin else None, "gusts" if choice.gusts else None]
    return ", ".join(filter(None, parts))


def command(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="NetCDF files: other variables, or other times."),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.nc", help="The file of fluxes.")
    ],
    solver: Annotated[
        str | None,
        _option(
            "--solver",
            "NAME",
            "coare35, coare36, ncar, ecmwf, fluxes, energy-balance, bulk or prescribed-flux.",
        ),
    ] = None,
    closure: Annotated[
        str | None,
        _option("--closure", "NAME|FIT.json", "dyer1974, or the sea scheme's own, by default."),
    ] = None,
    z0m: Annotated[str | None, _option("--z0m", "M|NAME", "Short for --use z0m=...")] = None,
    use: Annotated[
        list[str] | None,
        _option("--use", "ROLE=NAME|NUMBER|none", "An input, as in wind=WS or z=10; repeatable."),
    ] = None,
    units: Annotated[
        list[str] | None, _option("--units", "NAME=UNIT", "A variable's true unit; repeatable.")
    ] = None,
    accumulation: Annotated[
        float | None, _option("--accumulation", "SECONDS", "The period of fields in J/m2.")
    ] = None,
    cool_skin: Annotated[
        bool | None,
        typer.Option(help="Model the sea's skin; on unless its temperature is the input."),
    ] = None,
    gustiness: Annotated[
        bool,
        typer.Option("--gustiness", help="Add convective gusts, as COARE and ecmwf always do."),
    ] = False,
    keep_masked: Annotated[
        bool, typer.Option("--keep-masked", help="Solve land and sea ice as open water too.")
    ] = False,
    variables: Annotated[
        list[str] | None, _option("--variables", "NAMES", "The outputs to write.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what is understood and write nothing.")
    ] = False,
    as_json: AsJson = False,
    running_sums: Annotated[
        bool | None,
        typer.Option(
            help="Fields in J/m2 run on from 00 UTC, as in ERA5-Land.", show_default=False
        ),
    ] = None,
    site: SiteFile = None,
    keep_flagged: KeepFlagged = False,
    force: Force = False,
) -> None:
    """Compute surface fluxes from gridded NetCDF fields, which may be larger than memory."""
    require_packages()
    start_jax()
    from jaxsl._core.status import Status
    from jaxsl.grid._choice import Choice, Request
    from jaxsl.grid._files import open_files
    from jaxsl.grid._job import lazy_fluxes
    from jaxsl.grid._site import for_files
    from jaxsl.grid._write import INVALID_ADVICE, write_fluxes
    from jaxsl.io.storage._results import RESULT_NAME, closure_from
    from jaxsl.io.tables._site import load_site

    inputs = [*files, site, closure, closure and Path(closure) / RESULT_NAME]
    check_outputs([output], inputs, force or dry_run)
    request = Request(
        solver=solver,
        use=roles_from([*(use or ()), *([] if z0m is None else [f"z0m={z0m}"])]),
        units=named_texts(units, "--units T=degC"),
        accumulation=accumulation,
        cool_skin=cool_skin,
        gusts=gustiness,
        keep_masked=keep_masked,
        running_sums=running_sums,
        site=for_files(load_site(site, {"keep_flagged": keep_flagged or None}), files),
    )
    counts: dict[Status, int] = {}
    masked: dict[str, int] = {}
    with open_files(files) as opened:
        choice = Choice(opened.headers, opened.data_names, request)
        closure = closure or (None if choice.scheme else "dyer1974")
        method, rows = _method(choice, closure), input_rows(choice)
        table = str(TextTable(["input", "from", "units", "how"], rows))
        echo(section(f"Understood ({method}):", table), err=as_json)
        for text in choice.notes:
            note(f"Note: {text}")

        model = closure_from(closure) if closure else None
        fluxes, costs, fields = lazy_fluxes(opened, choice, model, names(variables) or None)
        sizes = {str(dim): size for dim, size in fluxes["status"].sizes.items()}
        shape = ", ".join(f"{dim} {size}" for dim, size in sizes.items()) or "one point"
        echo(f"Grid: {shape}; {fluxes.nbytes / 1e6:,.1f} MB to write", err=as_json)
        if not dry_run:
            now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            fluxes.attrs |= {
                "title": f"Surface fluxes ({method})",
                "history": f"{now} jaxsl grid {' '.join(path.name for path in files)}",
                "comment": "Inputs: " + "; ".join("{} = {} [{}]".format(*row) for row in rows),
            }
            masked = {mask: int(cost.compute(scheduler="sync")) for mask, cost in costs.items()}
            for mask, cost in masked.items():
                note(f"Note: {cost} points are {mask}, and so MISSING; --keep-masked solves them")
            with progress() as tell:
                counts, beyond = write_fluxes(fluxes, fields, output, tell)
            found = ", ".join(f"{count} {code.name}" for code, count in counts.items())
            echo(f"Wrote {sum(counts.values())} points to {output}: {found}", err=as_json)
            if beyond:
                note(
                    f"Note: {beyond} points are extrapolated, in a wind or a stability beyond the "
                    "measured range; the variable extrapolated marks them"
                )
    if Status.INVALID in counts:
        note(f"Note: for the INVALID points, {INVALID_ADVICE}")
    if as_json:
        print_json(
            {
                "format": 1,
                "solver": choice.solver,
                "closure": closure,
                "inputs": {
                    role: {"from": source.value, "units": source.units, "how": source.origin}
                    for role, source in choice.sources.items()
                },
                "notes": choice.notes,
                "sizes": sizes,
                "variables": list(fluxes.data_vars),
                "masked": masked,
                "statuses": {code.name: count for code, count in counts.items()},
            }
        )
