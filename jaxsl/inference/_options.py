"""The options that decide a fit's constants."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxsl._core.errors import InputError
from jaxsl.inference.solve._forms import NO_FORMS, Forms
from jaxsl.observations._errors import Errors
from jaxsl.observations._screen import Screen

Progress = Callable[[str], None]
_BY_SITE = "z0m z0h d sectors sublayer offsets gains nuisance errors screen".split()  # noqa: SIM905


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
    priors: Mapping[str, tuple[float, float]] | None = None
    screen: Screen | None = None
    optimizer: optax.GradientTransformation | None = None
    mesh: jax.sharding.Mesh | None = None
    progress: Progress | None = None
    # A user cannot set these. `Problem` describes them.
    forms: Forms = NO_FORMS
    further_starts: bool = True

    @classmethod
    def of(cls, verb: str, given: Mapping[str, Any], barred: Sequence[str] = ()) -> "Options":
        """The options among a verb's keyword arguments, or an error that names a stray one."""
        barred = [*barred, "forms", "further_starts"]
        known = [field.name for field in dataclasses.fields(cls) if field.name not in barred]
        if unknown := given.keys() - set(known):
            raise InputError(f"{verb} takes no {min(unknown)}; its options are {', '.join(known)}")
        return cls(**given)

    @property
    def terms(self) -> Nuisance | None:
        """The nuisance terms in use; None for the plain model."""
        if isinstance(self.nuisance, bool | np.bool_):
            return Nuisance() if self.nuisance else None
        if not isinstance(self.nuisance, Nuisance):
            raise InputError("nuisance must be True, False or a jaxsl.Nuisance")
        return self.nuisance

    def at_site(self, name: str, names: Sequence[str]) -> "Options":
        """One site's options, where some are given by site, as in z0m={"ice": 0.001}."""
        changes: dict[str, Any] = {}
        for option in _BY_SITE:
            if isinstance(given := getattr(self, option), Mapping):
                if unknown := given.keys() - set(names):
                    raise InputError(
                        f"{option} names {min(unknown)}; the sites are {', '.join(names)}"
                    )
                changes[option] = given.get(name, getattr(Options, option))

        def own(keys: Any) -> dict[str, str]:
            others = tuple(f"{other}." for other in names if other != name)
            return {key: key.removeprefix(f"{name}.") for key in keys if not key.startswith(others)}

        for option in ("bounds", "priors"):
            given = getattr(self, option) or {}
            changes[option] = {short: given[key] for key, short in own(given).items()}
        for option in ("free", "also_free"):
            if (given := getattr(self, option)) is not None:
                changes[option] = list(own([given] if isinstance(given, str) else given).values())
        return dataclasses.replace(self, **changes).labelled(name)

    def labelled(self, label: str) -> "Options":
        """The same options, with a label before each line of progress."""
        tell = self.progress
        return dataclasses.replace(self, progress=tell and (lambda text: tell(f"{label}, {text}")))
