"""`jaxsl spectra`: fluxes, spectra and dissipation rates from raw sonic records."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer

from jaxsl._core.errors import InputError
from jaxsl.cli._input import DateOrder, KeepFlagged, SiteFile
from jaxsl.cli._options import ClosureName
from jaxsl.cli._outputs import Force, check_folder, write_output
from jaxsl.cli._terminal import echo, note, print_json, start_jax

_OUTPUTS = ("spectra.json", "periods.csv", "spectra.csv", "spectra.png")
_HEADINGS = {
    "start": "start",
    "status": "status",
    "wind": "U m/s",
    "ustar": "u* m/s",
    "wtheta": "w'T' K m/s",
    "sigma_w": "sigma_w m/s",
    "obukhov_length": "L m",
    "inertial_slope": "slope",
    "dissipation": "eps m2/s3",
    "n_missing": "missing",
    "n_spikes": "spikes",
}


def _cell(value: object) -> str:
    return str(value) if not isinstance(value, float) else "-" if value != value else f"{value:.4g}"


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="One sonic's raw files.")],
    height: Annotated[float, typer.Option(metavar="M", help="The sonic's height above ground.")],
    displacement: Annotated[
        float, typer.Option(metavar="M", help="Displacement height; about 2/3 of a canopy's.")
    ] = 0.0,
    period: Annotated[str, typer.Option(metavar="30min", help="The averaging period.")] = "30min",
    align: Annotated[
        bool, typer.Option("--align", help="Start periods on the clock, not at the first sample.")
    ] = False,
    rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Ignore times; rows are consecutive samples at this rate."),
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="U,V,W,T", help="The names of the four columns.")
    ] = None,
    date_order: DateOrder = None,
    spike_threshold: Annotated[
        float, typer.Option(metavar="SIGMAS", help="Distance from a running median; inf keeps all.")
    ] = 6.0,
    min_coverage: Annotated[
        float, typer.Option(metavar="FRACTION", help="The share of good samples a period needs.")
    ] = 0.9,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="The inertial range in Hz, if not automatic."),
    ] = None,
    closure_name: ClosureName = "dyer1974",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write tables and a figure here."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Write one JSON document.")] = False,
    site: SiteFile = None,
    keep_flagged: KeepFlagged = False,
    force: Force = False,
) -> None:
    """Compute fluxes, spectra and dissipation rates from raw sonic anemometer records."""
    for right, cure in (
        (0 <= displacement < height < math.inf, "--height must exceed --displacement >= 0, in m"),
        (spike_threshold > 0, "--spike-threshold must be positive"),
        (0 <= min_coverage <= 1, "--min-coverage is a fraction from 0 to 1"),
        (band is None or 0 < band[0] < band[1], "--band takes two rising frequencies above 0 Hz"),
    ):
        if not right:
            raise InputError(cure)
    start_jax()
    from jaxsl._core.files import all_or_none
    from jaxsl._core.text import TextTable
    from jaxsl.io.sonic import _report as report
    from jaxsl.io.sonic._read import read_sonic
    from jaxsl.io.storage._results import RESULT_NAME, closure_from
    from jaxsl.turbulence import analyze_sonic

    inputs = [*files, site, Path(closure_name), Path(closure_name) / RESULT_NAME]
    check_folder(output, _OUTPUTS, inputs, force)
    model = closure_from(closure_name)
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    record = read_sonic(
        files,
        period=period,
        align=align,
        rate=rate,
        columns=names,
        date_order=date_order,
        site=site,
        keep_flagged=keep_flagged,
    )
    duration = record.channels["u"].shape[1] / record.rate
    notes = [*record.notes, f"{record.rate:g} Hz, in periods of {duration / 60:.4g} min"]
    note("\n".join(notes))
    options = {"spike_threshold": spike_threshold, "min_coverage": min_coverage}
    result = analyze_sonic(
        **record.channels,
        **options,
        rate=record.rate,
        z=height,
        d=displacement,
        band_low=band[0] if band else None,
        band_high=band[1] if band else None,
        kappa=model.kappa,
    )
    periods, binned = report.period_table(record, result), report.binned_columns(result)
    for warning in (warnings := report.review(record, periods, min_coverage)):
        note(warning)
    settings = {
        "files": [path.name for path in files],
        "height": height,
        "displacement": displacement,
        "rate": record.rate,
        "period": duration,
        "closure": closure_name,
        **options,
        "notes": notes + warnings,
    }
    document = report.document(periods, binned, settings)
    if output:
        from jaxsl.plot._spectra import spectra

        bins = report.spectra_table(periods, binned)
        with all_or_none():
            write_output(output / "spectra.json", json.dumps(document, allow_nan=False))
            write_output(output / "periods.csv", periods.to_csv(index=False))
            write_output(output / "spectra.csv", bins.to_csv(index=False))
            write_output(output / "spectra.png", spectra(result, model))
        note(f"wrote {', '.join(_OUTPUTS)} in {output}")
    if as_json:
        print_json(document)
    else:
        rows = periods[list(_HEADINGS)].itertuples(index=False)
        echo(TextTable([*_HEADINGS.values()], [[*map(_cell, row)] for row in rows]))
        if not output:
            note("-o DIR writes the spectra and a figure")
