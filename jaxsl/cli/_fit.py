"""`jaxsl fit`: constants and Ri_cr from profiles."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsl._core.files import all_or_none
from jaxsl.cli import _options as options
from jaxsl.cli._display import bullets, paragraphs, progress, section
from jaxsl.cli._input import DateOrder, Files, KeepFlagged, Period, SiteFile, Verbose
from jaxsl.cli._outputs import Force, check_folder
from jaxsl.cli._sites import Sources, spelled
from jaxsl.cli._terminal import note, print_json, start_jax

if TYPE_CHECKING:
    from jaxsl.inference._result import FitResult
    from jaxsl.observations._profiles import Profiles

_FILES = ("fit.json", "records.csv", "profiles.png", "report.html")
_QUICK_RECORDS = 20_000


def _summary(result: "FitResult") -> str:
    from jaxsl.report import _wording as wording

    messages = [finding.message for finding in result.findings] + wording.other_warnings(result)
    sensors = str(wording.sensors(result, 3))
    return paragraphs(
        "\n".join(filter(None, [f"{wording.verdict(result)}.", bullets(messages)])),
        wording.headline(result),
        str(wording.constants(result)),
        section("Each site alone (95 % intervals):", str(wording.own_constants(result)).strip()),
        section("Left out:", str(result.screening)),
        section("Worst sensors (misfit: median residual in error sizes):", sensors),
        "" if result.sites else wording.error_sizes(result),
    )


@all_or_none()
def _write(folder: Path, obs: "Profiles | dict[str, Profiles]", result: "FitResult") -> None:
    from jaxsl import plot
    from jaxsl._core.files import atomic_path, write_text
    from jaxsl.io.storage._record_table import fit_table, sites_table, write_csv
    from jaxsl.io.storage._results import save

    saved, records, figure, page = (folder / name for name in _FILES)
    save(result, saved)
    write_csv(
        sites_table(obs, result) if isinstance(obs, dict) else fit_table(obs, result), records
    )
    with atomic_path(figure) as scratch:
        plot.profiles(next(iter(result.sites.values()), result)).savefig(scratch, dpi=110)
    write_text(page, plot.report(result))
    note(f"Wrote {', '.join(_FILES)} in {folder}")


def command(
    context: typer.Context,
    files: Files = None,
    closure: options.ClosureName = "dyer1974",
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help=f"Write {', '.join(_FILES)} here."),
    ] = None,
    as_json: options.AsJson = False,
    free: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Fit only these constants.")
    ] = None,
    also_free: options.AlsoFree = None,
    bound: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW,HIGH", help="Bounds; repeatable.")
    ] = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE,SD", help="A prior; repeatable.")
    ] = None,
    z0m: options.Roughness = None,
    z0h: options.HeatRoughness = None,
    displacement: options.Displacement = None,
    sectors: options.Sectors = None,
    offsets: options.Offsets = True,
    gains: options.Gains = None,
    nuisance: options.AllowForFlaws = True,
    without: options.Without = None,
    loss: options.Loss = "student_t",
    error: options.ErrorSizes = None,
    cluster: options.Cluster = "auto",
    bootstrap: Annotated[int, typer.Option(metavar="N", help="Refit N resamples of days.")] = 0,
    min_height: options.MinHeight = None,
    max_height: options.MaxHeight = None,
    min_wind: options.MinWind = None,
    min_ustar: options.MinUstar = None,
    min_zeta: options.MinZeta = None,
    max_zeta: options.MaxZeta = None,
    directions: options.Directions = None,
    exclude: options.Exclude = None,
    site: SiteFile = None,
    tower: options.Towers = None,
    date_order: DateOrder = None,
    period: Period = None,
    keep_flagged: KeepFlagged = False,
    verbose: Verbose = False,
    force: Force = False,
) -> None:
    """Fit a closure's constants and Ri_cr to profiles, with 95 % intervals."""
    start_jax()
    from jaxsl.inference._fit import fit
    from jaxsl.io.storage._results import closure_from, to_document

    sources = Sources.of(files, site, tower)
    check_folder(output, _FILES, [*sources.paths, Path(closure), Path(closure) / _FILES[0]], force)
    start = closure_from(closure)
    model = options.model_from(context.params)
    obs = sources.read(
        date_order=date_order, period=period, keep_flagged=keep_flagged, verbose=verbose
    )
    count = sum(map(len, obs.values())) if isinstance(obs, dict) else len(obs)
    with progress() as tell:
        result = fit(
            start,
            obs,
            None if free is None else options.names(free),
            bounds=options.by_name(bound, (2,), "--bound beta_m=2,10"),
            priors=options.by_name(prior, (2,), "--prior beta_m=5,1"),
            bootstrap=bootstrap,
            sensitivity=output is not None or count <= _QUICK_RECORDS,
            progress=tell,
            **model,
        )
    command_line = {"command": spelled(context), "files_sha256": sources.digests()}
    result = dataclasses.replace(result, settings=result.settings | command_line)
    typer.echo(f"\n{_summary(result)}", err=as_json)
    if output is not None:
        _write(output, obs, result)
    else:
        note("\nAdd -o DIR for the report, the figures and the saved fit.")
    if as_json:
        print_json(to_document(result))
