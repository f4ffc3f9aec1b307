"""The options that decide a fit's constants."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import is_traced
from jaxsl.closures._closure import Closure
from jaxsl.inference.model._parts import Extension, Observable, Term
from jaxsl.inference.model.observables import built_in
from jaxsl.inference.solve._forms import NO_FORMS, Forms
from jaxsl.observations._errors import Errors
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import Screen

Progress = Callable[[str], None]
_BY_SITE = "z0m z0h d sectors sublayer offsets gains nuisance errors screen".split()  # noqa: SIM905
_TABLES = ("bounds", "priors")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nuisance:
    """Which of a tower's ordinary flaws a fit allows for. All are on by default.

    Each is fitted under a prior, and the intervals include it. Give False to switch one off, or a
    number to multiply the spread of its prior. `fit(nuisance=False)` switches off all of them,
    with the anemometers' gains and the corrections of bias. docs/fitting.md has the equations.

    Attributes:
        flux_gains: a gain for each flux sensor; 3 % for ustar and 6 % for the scalar fluxes.
        displacement: the displacement height, unless it was given.
        direction: roughness that varies with wind direction, given a vane and no z0m or sectors.
        divergence: fluxes that fall with height at night.
        fetch: stress that changes with height at any stability, as over uneven ground.
        stall: cups that read low in light wind.
        overspeed: cups that read high in gusts.
        radiation: thermometers that the sun warms.
    """

    flux_gains: bool | float = True
    displacement: bool | float = True
    direction: bool | float = True
    divergence: bool | float = True
    fetch: bool | float = True
    stall: bool | float = True
    overspeed: bool | float = True
    radiation: bool | float = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            spread_of(value, 1.0, name)


def spread_of(option: Any, default: float, name: str) -> float:
    """The spread that a switch or a number stands for; 0 for a term that is off."""
    if isinstance(option, bool | np.bool_):
        return default * bool(option)
    if not isinstance(option, int | float | np.number) or not 0 <= option < math.inf:
        raise InputError(f"{name} is {option!r}; give True, False or a positive number")
    return float(option)


def named_parts(
    terms: Any, observables: Any, sites: Collection[str] = ()
) -> tuple[dict[str, Term], dict[str, Observable]]:
    """The caller's terms and observables, checked. A list of names stands for built-in ones."""
    names = [observables] if isinstance(observables, str) else observables
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        observables = {name: built_in(name) for name in names}
    taken = dict.fromkeys(sites, "a site")
    for option, given, kind in (("terms", terms, Term), ("observables", observables, Observable)):
        if not isinstance(given, Mapping | None):
            raise InputError(f'give {option} by name, as in {option}={{"mine": Mine()}}')
        for name, part in (given or {}).items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"{option} has the name {name!r}; use letters, digits and _ only")
            if not isinstance(part, kind):
                raise InputError(
                    f"{name!r} in {option} is {part!r}; give an instance of a subclass of "
                    f"jaxsl.{kind.__name__}"
                )
            if name in taken:
                raise InputError(
                    f"{name!r} in {option} is also the name of {taken[name]}; rename it"
                )
            taken[name] = "a term"
    return dict(terms or {}), dict(observables or {})


def check_measured(observables: Iterable[str], sites: Iterable[Profiles]) -> None:
    """Refuse an observable for which there are no observations."""
    extra = [
        k
        for obs in sites
        for k, (_, x) in obs.extra.items()
        if is_traced(x) or np.isfinite(x).any()
    ]
    for name in observables:
        if name not in extra:
            raise InputError(
                f"the observable {name!r} has no values; give them as Profiles(extra="
                f"{{{name!r}: (heights, values)}})"
                + f". There are {', '.join(extra)}"
                * bool(extra)
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `fit` that decide the constants; see there."""

    free: Sequence[str] | None = None
    also_free: Sequence[str] = ()
    z0m: Any = None
    z0h: Any = None
    d: Any = None
    sectors: int | Sequence[float] | None = None
    sublayer: Any = None
    offsets: bool | float = True
    gains: bool | float | None = None
    nuisance: Nuisance | bool = True
    loss: str | float = "student_t"
    errors: Errors | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    priors: Mapping[str, tuple[Any, ...]] | None = None
    terms: Any = None
    observables: Any = None
    screen: Screen | None = None
    optimizer: optax.GradientTransformation | None = None
    mesh: jax.sharding.Mesh | None = None
    progress: Progress | None = None
    # A user cannot set these. `Problem` describes them.
    forms: Forms = NO_FORMS
    further_starts: bool = True
    first_hour: float | None = None  # This is as in `find_clusters`.

    @classmethod
    def of(cls, verb: str, given: Mapping[str, Any], barred: Sequence[str] = ()) -> "Options":
        """The options among a verb's keyword arguments, or an error that names a stray one."""
        barred = [*barred, "forms", "further_starts", "first_hour"]
        known = [field.name for field in dataclasses.fields(cls) if field.name not in barred]
        if unknown := given.keys() - set(known):
            raise InputError(f"{verb} takes no {min(unknown)}; its options are {', '.join(known)}")
        return cls(**given)

    @property
    def flaws(self) -> Nuisance | None:
        """The nuisance terms in use; None for the plain model."""
        if isinstance(self.nuisance, bool | np.bool_):
            return Nuisance() if self.nuisance else None
        if not isinstance(self.nuisance, Nuisance):
            raise InputError("nuisance must be True, False or a jaxsl.Nuisance")
        return self.nuisance

    def by_site(
        self, sites: Mapping[str, Profiles], closure: Closure | None = None
    ) -> dict[str, "Options"]:
        """Each site's own, where some are given by site, as in z0m={"ice": 0.001} or "ice.z0m".

        What is said of one of the closure's constants at any site holds at all.
        """
        shared = (*closure.constants, "ri_cr", "alpha") if closure else ()
        found = {name: self._at_site(name, sites, shared) for name in sites}
        check_measured([x for own in found.values() for x in own.observables], sites.values())
        return found

    def _at_site(self, name: str, sites: Collection[str], shared: Collection[str]) -> "Options":
        changes: dict[str, Any] = {}
        for option in (*_BY_SITE, "terms", "observables") * bool(name):
            given = getattr(self, option)
            if isinstance(given, Mapping) and not any(
                isinstance(x, Extension) for x in given.values()
            ):
                if unknown := given.keys() - set(sites):
                    raise InputError(
                        f"{option} names {min(unknown)}; the sites are {', '.join(sites)}"
                    )
                changes[option] = given.get(name, getattr(Options, option))

        def own(option: str, keys: Iterable[str]) -> dict[str, str]:
            """The user's names that bear on this site, by what the site itself calls them."""
            found: dict[str, str] = {}
            for key in keys:
                site = max((x for x in sites if x and key.startswith(f"{x}.")), key=len, default="")
                short = key.removeprefix(f"{site}.")
                if short in shared and found.get(short, key) != key and option in _TABLES:
                    raise InputError(
                        f"{option} has {found[short]} and {key}, one constant; keep one"
                    )
                if site in ("", name) or short in shared:
                    found[short] = key
            return found

        for option in _TABLES:
            given = getattr(self, option) or {}
            changes[option] = {short: given[key] for short, key in own(option, given).items()}
        for option in ("free", "also_free"):
            if (given := getattr(self, option)) is not None:
                changes[option] = list(own(option, [given] if isinstance(given, str) else given))
        options = dataclasses.replace(self, **changes)
        terms, observables = named_parts(options.terms, options.observables, sites)
        options = dataclasses.replace(options, terms=terms, observables=observables)
        return options.labelled(name) if name else options

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The possible values of each extra variable that is fitted."""
        return {name: own.possible for name, own in (self.observables or {}).items()}

    def labelled(self, label: str) -> "Options":
        """The same options, with a label before each line of progress."""
        tell = self.progress
        return dataclasses.replace(self, progress=tell and (lambda text: tell(f"{label}, {text}")))
