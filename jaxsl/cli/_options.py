"""The options that `fit`, `compare` and `fluxes` share, and their meaning in Python."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxsl._core.errors import InputError

if TYPE_CHECKING:
    from jaxsl.observations._errors import Errors
    from jaxsl.observations._screen import Screen


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


AsJson = Annotated[bool, typer.Option("--json", help="Write one JSON document.")]
ClosureName = Annotated[
    str, typer.Option("--closure", metavar="NAME|FIT.json", help="A preset, or a saved fit.")
]
Roughness = Annotated[float | None, _option("--z0m", "M", "The roughness length; else fitted.")]
HeatRoughness = Annotated[
    float | None, _option("--z0h", "M", "That for heat, given a surface temperature.")
]
Displacement = Annotated[
    float | None, _option("--displacement", "M", "The displacement height; else fitted.")
]
AlsoFree = Annotated[
    list[str] | None,
    _option("--also-free", "NAMES", "Fit these too: kappa, prandtl, displacement, z0m."),
]
Observe = Annotated[
    list[str] | None,
    _option("--observe", "NAMES", "Use these too: sigma_w, sigma_theta, co2, co2_flux."),
]
Sectors = Annotated[int | None, _option("--sectors", "N", "Fit z0m in N wind sectors.")]
Offsets = Annotated[bool, typer.Option(help="Fit an offset for each thermometer and hygrometer.")]
Gains = Annotated[
    bool | None,
    typer.Option(help="Fit a gain for each anemometer [on with --nuisance].", show_default=False),
]
AllowForFlaws = Annotated[
    bool, typer.Option("--nuisance/--no-nuisance", help="Allow for a tower's ordinary flaws.")
]
Without = Annotated[
    list[str] | None,
    _option(
        "--without",
        "NAMES",
        "Switch off terms: flux_gains, displacement, direction, divergence, fetch, stall, "
        "overspeed, radiation.",
    ),
]
Towers = Annotated[
    list[str] | None,
    _option(
        "--tower",
        "NAME=FILE[,FILE][,SITE.toml]",
        "One of several sites that share the closure; repeatable.",
    ),
]
Loss = Annotated[
    str, typer.Option(metavar="student_t|least_squares", help="Or degrees of freedom.")
]
ErrorSizes = Annotated[
    list[str] | None,
    _option(
        "--error", "wind=0.1[,0.01]", "A fixed error size, and share of the value; repeatable."
    ),
]
Cluster = Annotated[
    str, typer.Option(metavar="auto|day|record|none|DAYS", help="What shares its errors.")
]
MinHeight = Annotated[float | None, _option("--min-height", "M", "Leave out lower sensors.")]
MaxHeight = Annotated[float | None, _option("--max-height", "M", "Leave out higher sensors.")]
MinWind = Annotated[float | None, _option("--min-wind", "M/S", "Of a record's fastest level [1].")]
MinUstar = Annotated[float | None, _option("--min-ustar", "M/S", "Of the measured ustar [0.1].")]
MinZeta = Annotated[float | None, _option("--min-zeta", "Z/L", "The most unstable admitted.")]
MaxZeta = Annotated[float | None, _option("--max-zeta", "Z/L", "The most stable admitted.")]
Directions = Annotated[
    list[str] | None, _option("--directions", "FROM-TO", "Admit winds from here only; repeatable.")
]
Exclude = Annotated[
    list[str] | None, _option("--exclude", "NAMES", "Leave out sensors, or variables such as q.")
]


def names(values: list[str] | None) -> list[str]:
    """From a repeated or comma-separated option."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def numbers(text: str, separator: str, counts: tuple[int, ...], usage: str) -> tuple[float, ...]:
    """So many numbers, or an error that shows the usage."""
    try:
        parts = tuple(float(part) for part in text.split(separator))
    except ValueError:
        parts = ()
    if len(parts) not in counts or any(map(math.isnan, parts)):
        raise InputError(f"cannot read {text!r}; write it as in {usage}")
    return parts


def by_name(values: list[str] | None, counts: tuple[int, ...], usage: str) -> dict[str, Any]:
    """From a repeated option of the form NAME=NUMBER,NUMBER."""
    pairs = [value.rpartition("=") for value in values or ()]
    return {
        name.strip(): numbers(text, ",", counts if name else (), usage) for name, _, text in pairs
    }


def word_or_number(text: str, kind: type) -> Any:
    """The number that the text spells, or else the text."""
    try:
        return kind(text)
    except ValueError:
        return text


def errors_from(values: list[str] | None) -> "Errors | None":
    """Any size given fixes them all, the others at their defaults."""
    from jaxsl.observations._errors import KINDS, Errors

    sizes = by_name(values, (1, 2), "--error wind=0.1,0.01")
    if unknown := sizes.keys() - set(KINDS):
        raise InputError(f"--error knows no {min(unknown)}; choose from {', '.join(KINDS)}")
    return Errors(**sizes) if sizes else None


def screen_from(
    base: "Screen | None" = None,
    *,
    directions: list[str] | None = None,
    exclude: list[str] | None = None,
    **limits: float | None,
) -> "Screen":
    """The screen that a command's arguments describe. `limits` are fields of `Screen`."""
    import dataclasses

    from jaxsl.observations._screen import Screen

    fields: dict[str, Any] = {name: value for name, value in limits.items() if value is not None}
    if directions:
        fields["directions"] = [
            numbers(text, "-", (2,), "--directions 180-270") for text in directions
        ]
    if exclude:
        fields["exclude"] = names(exclude)
    return dataclasses.replace(base or Screen(), **fields)


def nuisance_from(nuisance: bool, without: list[str] | None) -> Any:
    """The nuisance terms that a command's arguments leave on."""
    from jaxsl.inference._options import Nuisance

    off, known = [name.replace("-", "_") for name in names(without)], list(vars(Nuisance()))
    if unknown := set(off) - set(known):
        raise InputError(f"--without knows no {min(unknown)}; choose from {', '.join(known)}")
    return nuisance and Nuisance(**dict.fromkeys(off, False))


def model_from(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that `fit` and `compare` share, from those of their commands."""
    limits = [f"{end}_{name}" for end in ("min", "max") for name in ("height", "zeta")]
    screen = [*limits, "min_wind", "min_ustar", "directions", "exclude"]
    return {name: given[name] for name in ("z0m", "z0h", "sectors", "offsets", "gains")} | {
        "d": given["displacement"],
        "nuisance": nuisance_from(given["nuisance"], given["without"]),
        "also_free": names(given["also_free"]),
        "observables": names(given["observe"]) or None,
        "loss": word_or_number(given["loss"], float),
        "errors": errors_from(given["error"]),
        "cluster": word_or_number(given["cluster"], int),
        "screen": screen_from(**{name: given[name] for name in screen}),
    }


def towers_from(values: list[str] | None) -> dict[str, tuple[list[Path], Path | None]]:
    """By name, each site's tower files and its site file."""
    towers = {}
    for value in values or ():
        name, _, listed = value.partition("=")
        paths = [Path(path) for path in names([listed])]
        files, site = (
            [p for p in paths if (p.suffix == ".toml") == wanted] for wanted in (False, True)
        )
        if not (name and files) or len(site) > 1 or name in towers:
            raise InputError(
                f"cannot read {value!r}; give each site its own name, its files and at most one "
                "site file, as in --tower ice=mast.csv,sonic.csv,ice.toml"
            )
        towers[name] = files, site[0] if site else None
    return towers


def named_texts(values: list[str] | None, usage: str) -> dict[str, str]:
    """From a repeated option of the form NAME=TEXT."""
    pairs: dict[str, str] = {}
    for value in values or ():
        name, _, text = map(str.strip, value.partition("="))
        if not (name and text):
            raise InputError(f"cannot read {value!r}; write it as in {usage}")
        if pairs.setdefault(name, text) != text:
            raise InputError(f"{name} is given as both {pairs[name]} and {text}; keep one")
    return pairs
