"""`jaxsl fluxes`: fluxes from profiles, record by record."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxsl._core.errors import InputError
from jaxsl._core.text import TextTable, counted
from jaxsl.cli import _options as options
from jaxsl.cli._display import bullets, paragraphs, progress, section
from jaxsl.cli._input import DateOrder, Files, KeepFlagged, Period, SiteFile, Verbose, read_input
from jaxsl.cli._outputs import Force, check_outputs
from jaxsl.cli._terminal import note, print_json, start_jax

if TYPE_CHECKING:
    from jaxsl.closures._closure import Closure
    from jaxsl.inference._result import FitResult
    from jaxsl.inference.assess._skill import Skill
    from jaxsl.observations._profiles import Profiles
    from jaxsl.observations._screen import Screen

_POOR_SHARE = 0.1


def _site_fit(closure: "Closure", obs: "Profiles", screen: "Screen", nuisance: Any) -> "FitResult":
    """z0m, the tower's flaws and the error sizes under a closure as it stands.

    With no measured heat flux, offsets would take up any misfit in the wind profile's curvature.
    """
    from jaxsl.inference._options import Options
    from jaxsl.inference._screening import screen_towers
    from jaxsl.inference.assess._conclusion import Intervals, conclude
    from jaxsl.report._wording import span

    with progress() as tell:
        options = Options(free=(), offsets=False, nuisance=nuisance, screen=screen, progress=tell)
        begun = screen_towers(closure, {"": obs.without_fluxes()}, options)
        result = conclude(closure, begun, Intervals("auto", curves=False))
    z0m = result.parameters["z0m"]
    reasons = [finding.message for finding in result.findings if finding.kind == "roughness"]
    if reasons or not (z0m.determined and result.converged):
        reason = "".join(reasons) or z0m.note or "the fit did not converge"
        raise InputError(f"the profiles cannot tell the roughness length ({reason}); give --z0m")
    note(f"Fitted to these profiles: z0m {z0m.value:.3g} m (95 %: {span(z0m.interval)})")
    return result


def _skill_table(skills: "dict[str, Skill]") -> str:
    header = ["flux", "records", "bias", "RMS error", "median error", "correlation"]
    rows = [
        [
            name,
            str(s.count),
            *(f"{x:.3g}" for x in (s.bias, s.rms_error, s.median_error, s.correlation)),
        ]
        for name, s in skills.items()
    ]
    return str(TextTable(header, rows)) if rows else ""


def _findings(model: "Closure | FitResult", obs: "Profiles", poor_share: float) -> list[str]:
    """Those of the fit in use, and what these records show by themselves."""
    from jaxsl.inference.assess.checks._blunders import blunders

    found = {f.kind: f"From the fit in use: {f.message}" for f in getattr(model, "findings", ())}
    found |= {each.kind: each.message for each in blunders(obs)}
    found.pop("few_days", None)  # It concerns the intervals of constants, which are not shown.
    if poor_share > _POOR_SHARE:
        found["poor_fit"] = (
            f"Similarity fits {poor_share:.0%} of the records badly, so their fluxes are "
            "unreliable. Check the roughness and the heights, or keep to the lower levels with "
            "`max_height=`."
        )
    return list(found.values())


def command(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.csv", help="One row for each record.")
    ],
    files: Files = None,
    closure: options.ClosureName = "dyer1974",
    z0m: options.Roughness = None,
    z0h: options.HeatRoughness = None,
    displacement: options.Displacement = None,
    at: Annotated[
        list[float] | None,
        typer.Option(metavar="M", help="Add wind and temperature at this height; repeatable."),
    ] = None,
    as_json: options.AsJson = False,
    observe: Annotated[
        list[str] | None, typer.Option(metavar="co2", help="Add the flux of this scalar's profile.")
    ] = None,
    nuisance: options.AllowForFlaws = True,
    without: options.Without = None,
    tower: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which site of a saved fit to several.")
    ] = None,
    min_height: options.MinHeight = None,
    max_height: options.MaxHeight = None,
    exclude: options.Exclude = None,
    site: SiteFile = None,
    date_order: DateOrder = None,
    period: Period = None,
    keep_flagged: KeepFlagged = False,
    verbose: Verbose = False,
    force: Force = False,
) -> None:
    """Retrieve ustar, heat and moisture fluxes and L from each record's profiles."""
    start_jax()
    import dataclasses

    from jaxsl._core.json_values import plain
    from jaxsl.inference._result import FitResult
    from jaxsl.inference._retrieve import retrieve
    from jaxsl.inference.model.observables import built_in
    from jaxsl.inference.model.observables._scalar import Scalar
    from jaxsl.io.storage._record_table import flux_table, write_csv
    from jaxsl.io.storage._results import RESULT_NAME, closure_or_fit
    from jaxsl.observations._profiles import MEANS
    from jaxsl.observations._screen import screen_values

    check_outputs([output], [*(files or ()), site, closure, Path(closure) / RESULT_NAME], force)
    if z0m is not None and not 0 < z0m < float("inf"):
        raise InputError(f"--z0m is {z0m}; give a positive length in m")
    model = closure_or_fit(closure)
    if (sites := getattr(model, "sites", {})) or tower:
        if tower not in sites:
            known = f"choose from {', '.join(sites)}" if sites else "this closure has none"
            raise InputError(f"--tower must name one site of a saved fit to several; {known}")
        model = sites[tower]
    read = read_input(
        files,
        site,
        date_order,
        period,
        keep_repeats=True,
        keep_flagged=keep_flagged,
        verbose=verbose,
    )
    saved = model if isinstance(model, FitResult) else None
    d = displacement if displacement is not None else saved.site.d if saved else read.d
    read = read.replace(d=d)
    base = dataclasses.replace(saved.screen, exclude=()) if saved else None
    screen = options.screen_from(
        base, min_height=min_height, max_height=max_height, exclude=exclude
    )
    # Variances are turbulence measurements, which this command does without.
    fitted = saved.site.observables if saved else {}
    scalars = {name: built_in(name) for name in options.names(observe)} | dict(fitted)
    if others := [name for name in options.names(observe) if not isinstance(scalars[name], Scalar)]:
        raise InputError(
            f"--observe takes the profile of a scalar, such as co2, and not {others[0]}"
        )
    scalars = {name: own for name, own in scalars.items() if isinstance(own, Scalar)}
    ranges = {name: own.possible for name, own in scalars.items()}
    obs, screening = screen_values(read, screen, d, {}, ranges)
    if not isinstance(model, FitResult) and z0m is None and obs.z0m is None:
        terms = options.nuisance_from(nuisance, without)
        model = _site_fit(model, obs, dataclasses.replace(screen, exclude=()), terms)
        d = model.site.d
    if isinstance(model, FitResult):
        used = {name for variable in MEANS for name in obs.sensors[variable]}
        screening.sensors |= {
            k: f"as in the fit: {v}" for k, v in model.screening.sensors.items() if k in used
        }
        if saved and z0m is None:
            note(f"From the saved fit: closure, roughness, displacement {d:.3g} m and corrections")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        more = {name: own for name, own in scalars.items() if name not in fitted}
        retrieval = retrieve(model, obs.without_fluxes(), z0m, z0h=z0h, d=d, observables=more)
    rows = flux_table(obs, retrieval)
    for height in at or ():
        rows[f"wind_{height:g}m"] = retrieval.wind_at(height).tolist()
        rows[f"theta_{height:g}m"] = retrieval.theta_at(height).tolist()
    write_csv(rows, output)

    statuses: dict[Any, int] = rows["status"].value_counts().to_dict()
    skills, poor = retrieval.skill(obs), int(rows["poor_fit"].sum())
    findings = _findings(model, obs.replace(d=d), poor / len(rows)) + [
        str(w.message) for w in caught
    ]
    summary = paragraphs(
        section("Findings:", bullets(findings)),
        f"Wrote {counted(len(rows), 'record')} to {output}: "
        + ", ".join(f"{n} {s}" for s, n in statuses.items())
        + f"; {poor} marked poor_fit" * bool(poor),
        section("Left out:", str(dataclasses.replace(screening, records={}))),
        section(
            "Skill against the measured fluxes, which were not used (SI units):",
            _skill_table(skills),
        ),
    )
    typer.echo(f"\n{summary}", err=as_json)
    if as_json:
        counts = {"n_records": len(rows), "statuses": statuses, "n_poor_fit": poor}
        print_json({"format": 1, **counts, "skill": plain(skills), "findings": findings})
