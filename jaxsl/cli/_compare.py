"""`jaxsl compare`: closures ranked on held-out days."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxsl._core.files import all_or_none
from jaxsl._core.text import TextTable
from jaxsl.cli import _options as options
from jaxsl.cli._display import bullets, paragraphs, progress, section
from jaxsl.cli._input import DateOrder, Files, KeepFlagged, Period, SiteFile, Verbose
from jaxsl.cli._outputs import Force, check_folder
from jaxsl.cli._sites import Sources
from jaxsl.cli._terminal import note, print_json, start_jax

if TYPE_CHECKING:
    from jaxsl.inference.assess._ranking import Comparison, Rank

_FILES = ("comparison.json", "ranking.csv", "ranking.png")


def _constants(rank: "Rank") -> str:
    own = {name: x for name, x in rank.constants.items() if name not in ("kappa", "prandtl")}
    known = ", ".join(f"{name} {x:.3g}" for name, x in own.items() if x is not None)
    unknown = ", ".join(name for name, x in own.items() if x is None)
    return "; ".join(filter(None, [known, unknown and f"undetermined: {unknown}"]))


def _summary(comparison: "Comparison") -> str:
    by_cost = comparison.score == "cost"
    digits = ".3f" if by_cost else ".3g"
    rows = [
        [
            rank.name,
            "refitted" if rank.refitted else "as given",
            f"{rank.cost:.3f}" if by_cost else f"{rank.cost:.4g}",
            f"{rank.difference:{digits}}",
            " to ".join(f"{end:{digits}}" for end in rank.interval)
            if rank.stderr > 1e-9 * abs(rank.cost)
            else "",
            "" if rank.converged else "NOT converged",
            _constants(rank) if rank.refitted else "",
        ]
        for rank in comparison.ranking
    ]
    header = [
        "closure",
        "constants",
        comparison.measure,
        "above best",
        "95 % interval",
        "note",
        "fitted to all days",
    ]
    beta, critical = comparison.constant_beta, comparison.critical_ri
    verdicts = (
        f"Is beta constant? {beta.answer.capitalize()}: {beta.evidence}.\n"
        f"Is there a critical Ri? {critical.answer.capitalize()}: {critical.evidence}."
    )
    return paragraphs(
        f"{comparison.n_profiles} records, held out as {comparison.held_out}: lower "
        f"{'cost' if by_cost else 'error'} is better",
        str(TextTable(header, rows).without_empty_columns()),
        verdicts * by_cost,
        section("Left out:", str(comparison.screening)),
        section("Warnings:", bullets(comparison.warnings)),
    )


def _document(comparison: "Comparison") -> dict[str, Any]:
    from jaxsl._core.json_values import plain
    from jaxsl.io.storage._results import screening_document

    fields = vars(comparison) | {"screening": screening_document(comparison.screening)}
    return {"format": 1, **plain(fields)}


@all_or_none()
def _write(folder: Path, comparison: "Comparison") -> None:
    from jaxsl import plot
    from jaxsl._core.files import atomic_path, write_text
    from jaxsl.io.storage._record_table import write_csv

    document, ranking, figure = (folder / name for name in _FILES)
    write_text(document, json.dumps(_document(comparison), indent=1) + "\n")
    write_csv(comparison.to_pandas(), ranking)
    with atomic_path(figure) as scratch:
        plot.ranking(comparison).savefig(scratch, dpi=110)
    note(f"Wrote {', '.join(_FILES)} in {folder}")


def command(
    context: typer.Context,
    files: Files = None,
    closure: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Presets, saved fits or all; by default eight presets."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help=f"Write {', '.join(_FILES)} here."),
    ] = None,
    as_json: options.AsJson = False,
    score: Annotated[
        str,
        typer.Option(
            metavar="cost|ustar|wtheta|wtheta_v|wq", help="Rank by cost, or by a flux's RMS error."
        ),
    ] = "cost",
    refit: Annotated[bool, typer.Option(help="Add each closure with refitted constants.")] = True,
    folds: Annotated[int, typer.Option(metavar="N", help="Deal the days to N folds.")] = 5,
    also_free: options.AlsoFree = None,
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
    cluster: Annotated[
        str, typer.Option(metavar="auto|day|record|site|DAYS", help="What is held out whole.")
    ] = "auto",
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
    """Rank published and refitted closures on held-out days."""
    start_jax()
    from jaxsl.closures._presets import closure_names
    from jaxsl.inference._compare import compare
    from jaxsl.inference._result import FitResult
    from jaxsl.io.storage._results import preset_or_file

    names = options.names(closure)
    names = [each for name in names for each in (closure_names() if name == "all" else [name])]
    chosen: dict[str, Any] = {name: preset_or_file(name) for name in names}
    chosen = {name: x.closure if isinstance(x, FitResult) else x for name, x in chosen.items()}
    if score != "cost" and min_ustar is None:
        min_ustar = 0.0
    sources = Sources.of(files, site, tower)
    check_folder(output, _FILES, [*sources.paths, *map(Path, chosen)], force)
    model = options.model_from(context.params | {"min_ustar": min_ustar})
    model["score"] = score
    obs = sources.read(
        date_order=date_order, period=period, keep_flagged=keep_flagged, verbose=verbose
    )
    with progress() as tell:
        comparison = compare(obs, chosen or None, refit=refit, folds=folds, progress=tell, **model)
    typer.echo(f"\n{_summary(comparison)}", err=as_json)
    if output is not None:
        _write(output, comparison)
    if as_json:
        print_json(_document(comparison))
