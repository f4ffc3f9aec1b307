"""Fit results and closures as versioned JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.files import write_text
from jaxsl._core.json_values import plain
from jaxsl._core.parameters import declared
from jaxsl._core.version import VERSION
from jaxsl.closures import _presets
from jaxsl.closures._closure import Closure
from jaxsl.inference._options import named_parts
from jaxsl.inference._result import FitResult, Sensor, Variant, ZetaLimit
from jaxsl.inference.learn._options import History
from jaxsl.inference.learn._scheme import Scheme
from jaxsl.inference.learn._train import Trained
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.model._parts import Observable, Term
from jaxsl.inference.model._records import COMPASS_POINTS
from jaxsl.inference.model._site import Site, checked_z0h
from jaxsl.inference.model.terms import FLAW_CONSTANTS
from jaxsl.io.storage._models import decode, decode_closure, encode, encode_closure
from jaxsl.io.storage._weights import decode_roughness, encode_roughness
from jaxsl.observations._errors import Errors
from jaxsl.observations._screen import Screening

# A file has the lowest format whose readers lose nothing of it. Format 2 adds nuisance terms,
# surface values, sites and schemes, and format 3 the caller's terms and observables.
PLAIN_FORMAT, NUISANCE_FORMAT, FORMAT = 1, 2, 3
_PARTS = ("terms", "observables")
RESULT_NAME = "fit.json"
_LARGEST_FILE = 64 * 2**20
_AS_THEY_ARE = ("converged", "n_profiles", "parameters", "correlation", "start", "cost")
_DIAGNOSTICS = ("sensors", "largest_ri", "sensitivity", "warnings", "settings")
_LATER = ("verdict", "findings", "variants", "nuisance", "own_constants")
_UNCHECKED = Finding(
    "unchecked",
    "This fit was saved without a verdict, and its intervals allow for no flaw of the tower. Fit "
    "the data again.",
)


def screening_document(screening: Screening) -> dict[str, Any]:
    """The counts, without the reason for each record."""
    return {
        name: getattr(screening, name) for name in ("n_records", "records", "values", "sensors")
    }


def to_document(result: FitResult) -> dict[str, Any]:
    """The saved form. None stands for an infinite or undefined number."""
    models = {name: encode(getattr(result.site, name)) for name in ("z0m", "z0h", "sublayer")}
    parts = {x: {k: encode(v) for k, v in getattr(result.site, x).items()} for x in _PARTS}
    site = (
        plain(dataclasses.replace(result.site, **dict.fromkeys([*models, *parts]))) | models | parts
    )
    errors = plain(result.errors)
    has_parts = any(x.site.terms or x.site.observables for x in (result, *result.sites.values()))
    if not has_parts:
        del site["terms"], site["observables"], errors["extra"]
    is_plain = not (has_parts or result.site.nuisance or result.sites or site["z0h"] or site["z0q"])
    if is_plain:
        del site["nuisance"], site["rose"], site["z0h"], site["z0q"]
        del errors["theta_surface"], errors["q_surface"]
    sites = {name: to_document(own) for name, own in result.sites.items()}
    history = result.training and dataclasses.replace(result.training, held_out=None)
    return {
        "format": PLAIN_FORMAT if is_plain else FORMAT if has_parts else NUISANCE_FORMAT,
        "closure": result.closure.name,
        **{name: plain(getattr(result, name)) for name in _AS_THEY_ARE + _LATER + _DIAGNOSTICS},
        "screening": screening_document(result.screening),
        "errors": errors,
        "site": site,
        **({"training": plain(history)} if history else {}),
        **({"sites": sites} if sites else {}),
        "definition": encode_closure(result.closure),
        "jaxsl_version": VERSION,
    }


def save(result: FitResult | Closure | Scheme | Trained | str, path: str | Path) -> None:
    """Write a fit, or a closure alone, as JSON, atomically. `load` and `--closure` read it.

    Args:
        result: a fit, whose records are not saved; a closure, or a preset's name; or a
            `neural.Scheme`, or what `neural.train` returned, of which the scheme is saved.
        path: the file to write. One that is there is replaced.

    Returns:
        Nothing.
    """
    if isinstance(result, Trained):
        if not isinstance(result.scheme, Scheme):
            raise InputError("a plain network is only a baseline, and cannot be saved")
        result = result.scheme
    if isinstance(result, Scheme):
        document = {
            "format": NUISANCE_FORMAT,
            "closure": result.closure.name,
            "jaxsl_version": VERSION,
        }
        document |= {"definition": encode_closure(result.closure)}
        document |= {"roughness": encode_roughness(result.roughness)}
    elif not isinstance(result, FitResult):
        result = _presets.as_closure(result)
        document = {"format": PLAIN_FORMAT, "closure": result.name, "closure_only": True}
        document |= {"definition": encode_closure(result), "jaxsl_version": VERSION}
    else:
        document = to_document(result)
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def _number(stored: Any, otherwise: float = math.nan) -> float:
    return otherwise if stored is None else float(stored)


def _estimate(stored: dict[str, Any]) -> Estimate:
    value = _number(stored["value"], math.inf)

    def interval(ends: Any) -> tuple[float, float]:
        low, high = ends or (None, None)
        return _number(low, value if math.isinf(value) else -math.inf), _number(high, math.inf)

    return Estimate(
        value,
        _number(stored.get("stderr"), math.inf),
        interval(stored.get("interval")),
        bool(stored.get("determined", stored.get("stderr") is not None)),
        str(stored.get("note", "")),
        stored.get("bootstrap_interval") and interval(stored["bootstrap_interval"]),
    )


def _estimates(stored: dict[str, Any]) -> dict[str, Estimate]:
    return {name: _estimate(each) for name, each in stored.items()}


def _findings(document: dict[str, Any]) -> tuple[Finding, ...]:
    if "findings" not in document:
        return (
            dataclasses.replace(
                _UNCHECKED, severity="doubtful" if document["converged"] else "unsound"
            ),
        )
    found = tuple(Finding(**each) for each in document["findings"])
    if unknown := {each.severity for each in found} - {"doubtful", "unsound"}:
        raise ValueError(f"a finding has the severity {unknown.pop()!r}")
    return found


def _sensor(stored: dict[str, Any]) -> Sensor:
    numbers = {name: _number(stored[name]) for name in ("height", "bias", "misfit", "outliers")}
    correction = stored["correction"] and _estimate(stored["correction"])
    fields: dict[str, Any] = stored | numbers | {"correction": correction}
    return Sensor(**fields)


def _site(stored: dict[str, Any], z0m: Estimate | None, like: Site) -> Site:
    nuisance = {name: decode(value) for name, value in stored.get("nuisance", {}).items()}
    if unknown := nuisance.keys() - set(FLAW_CONSTANTS):
        raise ValueError(f"there is no nuisance term {min(unknown)!r}")
    parts: dict[str, Any] = {
        x: {k: decode(v, getattr(like, x).get(k), True) for k, v in stored.get(x, {}).items()}
        for x in _PARTS
    }
    rose = tuple(map(decode, stored.get("rose", ())))
    if len(rose) not in (0, COMPASS_POINTS) or not all(factor > 0 for factor in rose):
        raise ValueError(f"the rose must hold {COMPASS_POINTS} positive factors")
    return Site(
        z0m=decode(stored.get("z0m", z0m and z0m.value), like.z0m, True),
        d=decode(stored.get("d", 0.0)),
        sector_edges=tuple(map(float, stored.get("sector_edges", ()))),
        sector_z0m=tuple(map(float, stored.get("sector_z0m", ()))),
        offsets={name: float(value) for name, value in stored.get("offsets", {}).items()},
        gains={name: float(value) for name, value in stored.get("gains", {}).items()},
        sublayer=decode(stored.get("sublayer"), like.sublayer, True),
        nuisance=nuisance,
        rose=rose,
        z0h=checked_z0h(decode(stored.get("z0h"), like.z0h, True)),
        z0q=checked_z0h(decode(stored.get("z0q"))),
        **parts,
    )


def _check_constants(result: FitResult) -> None:
    """Refuse a file whose constants are impossible, or differ where it gives them twice."""
    site, closure = result.site, result.closure
    lengths = {"z0m": site.z0m} | dict(zip(site.roughness_names, site.sector_z0m, strict=False))
    # A constant that started positive was fitted in logarithms.
    logs = {name: x for name, x in closure.constants.items() if result.start.get(name, 1) > 0}
    for name, value in (logs | lengths | dict(site.gains)).items():
        if (
            isinstance(value, float)
            and not 0 < value < math.inf
            and not name.startswith("zeta_cap")
        ):
            raise ValueError(f"{name} is {value}, and must be positive")
    used = closure.constants | lengths | {"displacement": site.d, "z0h": site.z0h, "z0q": site.z0q}
    for name, part in {**site.terms, **site.observables}.items():
        used |= {f"{name}.{field}": getattr(part, field) for field in declared(part)}
    for name, listed in (result.parameters | result.nuisance).items():
        value = site.nuisance.get(name) if listed is result.nuisance.get(name) else used.get(name)
        # The critical value is listed under this name, whatever a side calls its constants.
        if (
            isinstance(value, float)
            and name != "ri_cr"
            and not math.isclose(value, listed.value, rel_tol=1e-6, abs_tol=1e-12)
        ):
            raise InputError(
                f"{name} is {listed.value:.6g} among the estimates, but {value:.6g} in the model; "
                "to change a constant, edit both, or use closure.replace in Python"
            )


def _history(stored: dict[str, Any]) -> History:
    low, high = map(float, stored["zeta_range"])
    return History(
        step=np.array(stored["step"], int),
        training_cost=np.array(stored["training_cost"], float),
        validation_cost=np.array(stored["validation_cost"], float),
        best_step=np.array(stored["best_step"], int),
        zeta_range=(low, high),
    )


def from_document(
    document: dict[str, Any], like: Closure | FitResult | None = None, **parts: Any
) -> FitResult:
    """The inverse of `to_document`. Only its first five keys are needed."""
    name = str(document["closure"])
    parameters = _estimates(document["parameters"])
    template = like.closure if isinstance(like, FitResult) else like
    if "definition" in document:
        closure = decode_closure(name, document["definition"], template, True)
    else:
        if "training" in document:
            raise KeyError("definition")
        closure = template or _presets.closure(name)
        fitted = closure.constants.keys() & parameters.keys()
        closure = closure.replace(**{key: decode(parameters[key].value) for key in fitted})
    lent = like.site if isinstance(like, FitResult) else Site(z0m=None)
    lent = dataclasses.replace(
        lent, **{x: {**getattr(lent, x), **parts.get(x, {})} for x in _PARTS}
    )
    result = FitResult(
        closure=closure,
        converged=bool(document["converged"]),
        n_profiles=int(document["n_profiles"]),
        parameters=parameters,
        correlation=dict(document.get("correlation", {})),
        start={key: _number(value, math.inf) for key, value in document.get("start", {}).items()},
        site=_site(document.get("site", {}), parameters.get("z0m"), lent),
        errors=Errors(**document.get("errors", {})),
        cost=_number(document.get("cost")),
        screening=Screening(**document.get("screening", {"n_records": document["n_profiles"]})),
        sensors=tuple(map(_sensor, document.get("sensors", ()))),
        largest_ri=_number(document.get("largest_ri")),
        sensitivity=tuple(
            ZetaLimit(row["max_zeta"], row["n_profiles"], _estimate(row["ri_cr"]))
            for row in document.get("sensitivity", ())
        ),
        warnings=tuple(document.get("warnings", ())),
        settings=dict(document.get("settings", {})),
        training=_history(document["training"]) if "training" in document else None,
        findings=_findings(document),
        variants=tuple(
            Variant(str(row["choice"]), int(row["n_profiles"]), _estimates(row["parameters"]))
            for row in document.get("variants", ())
        ),
        nuisance=_estimates(document.get("nuisance", {})),
        sites={
            key: from_document(
                own, like.sites.get(key, like) if isinstance(like, FitResult) else like, **parts
            )
            for key, own in document.get("sites", {}).items()
        },
        own_constants={
            key: _estimates(own) for key, own in document.get("own_constants", {}).items()
        },
    )
    if "site" in document:
        _check_constants(result)
    return result


def read_document(path: Path) -> dict[str, Any]:
    """A JSON object of a format that this version knows."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; `jaxsl fit -o DIR` writes DIR/{RESULT_NAME}")
    try:
        too_large = path.stat().st_size > _LARGEST_FILE
        document = None if too_large else json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not JSON, or is cut short ({error}); save the fit again"
        ) from None
    if not isinstance(document, dict) or "format" not in document or "closure" not in document:
        raise InputError(f"{path} is not a saved fit; `jaxsl fit -o DIR` writes DIR/{RESULT_NAME}")
    if not isinstance(document["format"], int | float):
        raise InputError(f"{path} is damaged (its format is not a number); save the fit again")
    if document["format"] not in range(PLAIN_FORMAT, FORMAT + 1):
        raise InputError(
            f"{path} has format {document['format']!r}, and this jaxsl reads formats up to "
            f"{FORMAT}; upgrade jaxsl"
        )
    return document


def load(
    path: str | Path,
    like: Closure | FitResult | Scheme | None = None,
    *,
    terms: Mapping[str, Term] | None = None,
    observables: Mapping[str, Observable] | None = None,
) -> Any:
    """The fit or closure that `save` or `jaxsl fit` wrote. No code is ever loaded.

    Args:
        path: its JSON file, or the folder of that.
        like: for a closure with a side or a network of your own, any closure of the same form; for
            a roughness model of your own, a fit or a scheme that has one.
        terms, observables: by name, any instance of each class of your own that the fit holds. The
            numbers come from the file. Without its classes a fit loads, but cannot predict.

    Returns:
        The fit, without its records; or the closure or the scheme, if that was saved.
    """
    path = Path(path) / RESULT_NAME if Path(path).is_dir() else Path(path)
    document = read_document(path)
    try:
        template = like.closure if isinstance(like, FitResult | Scheme) else like
        if document.get("closure_only") or "roughness" in document:
            closure = decode_closure(str(document["closure"]), document["definition"], template)
            if document.get("closure_only"):
                return closure
            own = like.roughness if isinstance(like, Scheme) else None
            return Scheme(closure, decode_roughness(document["roughness"], own))
        result = from_document(
            document,
            like if isinstance(like, FitResult) else template,
            **dict(zip(_PARTS, named_parts(terms, observables), strict=True)),
        )
        result.screen  # noqa: B018 - a damaged one fails here, not at first use
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged ({problem}); save the fit again") from None
    return result


def preset_or_file(name_or_path: str) -> Closure | FitResult | Scheme:
    """A preset by its name, or else whatever the file holds."""
    path = Path(name_or_path)
    is_file = path.exists() or path.suffix or len(path.parts) > 1
    return (
        load(path)
        if is_file and name_or_path not in _presets.PRESETS
        else _presets.closure(name_or_path)
    )


def closure_or_fit(name_or_path: str) -> Closure | FitResult:
    """A preset by its name, or else a saved fit."""
    found = preset_or_file(name_or_path)
    if isinstance(found, Scheme):
        raise InputError(
            f"{name_or_path} holds a closure together with its roughness, which this command would "
            "drop; use the scheme's `predict` or `solve` in Python, or save its `closure` alone"
        )
    return found


def closure_from(name_or_path: str) -> Closure:
    """A preset by its name, or else the closure of a saved fit."""
    found = closure_or_fit(name_or_path)
    return found.closure if isinstance(found, FitResult) else found
