"""Published closures by name."""

import difflib
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsl._core.arrays import Scalar
from jaxsl._core.errors import InputError
from jaxsl._core.validation import Validator
from jaxsl.closures._closure import Closure, is_admissible
from jaxsl.closures._side import Side
from jaxsl.closures.forms._brutsaert import Brutsaert, ChengBrutsaert
from jaxsl.closures.forms._cabauw import BeljaarsHoltslag, HoltslagDeBruin
from jaxsl.closures.forms._capped import Capped
from jaxsl.closures.forms._convective import Fairall, Wilson
from jaxsl.closures.forms._free import FreeStable, FreeUnstable
from jaxsl.closures.forms._hansen import Hansen
from jaxsl.closures.forms._kansas import Dyer, LogLinear
from jaxsl.closures.forms._monin import Monin, MoninObukhov
from jaxsl.closures.forms._power_laws import Holzman, Obukhov, RossbyMontgomery, Sverdrup
from jaxsl.closures.forms._sheba import Grachev, Gryanik
from jaxsl.physics.constants import KAPPA


class Preset(NamedTuple):
    """A published closure. A form for one side only borrows Dyer's other side."""

    source: str
    unstable: Side
    stable: Side | None = None
    kappa: float = KAPPA
    prandtl: float = 1.0
    zeta_range: tuple[float, float] = (-math.inf, math.inf)


PRESETS = {
    "rossby_montgomery1935": Preset("Rossby and Montgomery (1935)", Dyer(), RossbyMontgomery()),
    "sverdrup1936": Preset("Sverdrup (1936), as Obukhov quotes it", Dyer(), Sverdrup()),
    "holzman1943": Preset("Holzman (1943), with Deacon's mean sigma", Holzman(7.1)),
    "obukhov1946": Preset("Obukhov (1946)", Obukhov()),
    "pasquill1949": Preset("Pasquill (1949)", Holzman(12.0), RossbyMontgomery(12.0)),
    "yamamoto1952": Preset("Yamamoto (1952)", Holzman(12.0), Holzman(5.7)),
    "monin_obukhov1954": Preset("Monin and Obukhov (1954)", MoninObukhov(), zeta_range=(-1.0, 1.0)),
    "monin1962": Preset("Monin (1962)", Monin()),
    "businger1971": Preset(
        "Businger et al. (1971)",
        Dyer(15.0, 9.0),
        LogLinear(4.7, 4.7),
        kappa=0.35,
        prandtl=0.74,
        zeta_range=(-2.0, 1.0),
    ),
    "dyer1974": Preset("Dyer (1974)", Dyer(), LogLinear(), zeta_range=(-1.0, 1.0)),
    "hansen1977": Preset("Hansen (1977)", Dyer(15.0, 15.0), Hansen(), zeta_range=(-1.0, 16.0)),
    "hogstrom1988": Preset(
        "Högström (1988)",
        Dyer(19.3, 11.6),
        LogLinear(6.0, 7.8),
        prandtl=0.95,
        zeta_range=(-2.0, 1.0),
    ),
    "holtslag_debruin1988": Preset(
        "Holtslag and De Bruin (1988)", Dyer(), HoltslagDeBruin(), zeta_range=(-1.0, 10.0)
    ),
    "beljaars_holtslag1991": Preset(
        "Beljaars and Holtslag (1991)", Dyer(), BeljaarsHoltslag(), zeta_range=(-1.0, 10.0)
    ),
    "hogstrom1996": Preset(
        "Högström (1996), with one Prandtl number",
        Dyer(19.0, 11.6),
        LogLinear(5.3, 8.0),
        prandtl=0.95,
        zeta_range=(-2.0, 0.5),
    ),
    "brutsaert1999": Preset("Brutsaert (1999)", Brutsaert(), LogLinear(), zeta_range=(-14.5, 1.0)),
    "wilson2001": Preset(
        "Wilson (2001), as MicroHH codes it", Wilson(), LogLinear(), zeta_range=(-2.0, 1.0)
    ),
    "cheng_brutsaert2005": Preset(
        "Cheng and Brutsaert (2005)", Dyer(), ChengBrutsaert(), zeta_range=(-1.0, 5.0)
    ),
    "grachev2007": Preset("Grachev et al. (2007)", Dyer(), Grachev(), zeta_range=(-1.0, 100.0)),
    "coare35": Preset(
        "COARE 3.5 (Edson et al. 2013)",
        Fairall(),
        BeljaarsHoltslag(a_m=0.7, b_m=0.75),
        zeta_range=(-math.inf, 10.0),
    ),
    "gryanik2020": Preset(
        "Gryanik et al. (2020)", Dyer(), Gryanik(), prandtl=0.98, zeta_range=(-1.0, 100.0)
    ),
}
FREE = "free"
NAMED = PRESETS | {FREE: Preset("jaxsl's free form", FreeUnstable(), FreeStable())}


def closure_names() -> list[str]:
    """The published closures that `closure` takes.

    Returns:
        The names, oldest first.
    """
    return list(PRESETS)


def closure(name: str, **constants: Scalar) -> Closure:
    """A published closure. The formulas, sources and ranges are in docs/closures.md.

    Args:
        name: one of `closure_names()`; or "free", the form behind the curves of a fit.
        **constants: other values of its dimensionless constants, which are positive.
            `zeta_cap` holds phi constant in air more stable than that (see
            `jaxsl.sides.Capped`).

    Returns:
        The closure.

    >>> import jaxsl
    >>> print(f"{jaxsl.closure('dyer1974', beta_m=4.0).ri_cr:.4f}")
    0.3125
    """
    if name not in NAMED:
        nearest = difflib.get_close_matches(str(name).lower(), NAMED, n=1, cutoff=0.5)
        hint = f"did you mean {nearest[0]}? " if nearest else ""
        raise InputError(f"unknown closure {name!r}: {hint}The presets are {', '.join(NAMED)}")
    for key, value in constants.items():
        is_known = not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0
        if is_known and not is_admissible(key, value):
            raise InputError(f"{key} = {value}: the constants of {name} are positive and finite")
    preset = NAMED[name]
    sides = [side for side in (preset.unstable, preset.stable) if side is not None]
    if "zeta_cap" in constants:
        sides[-1] = Capped(sides[-1], 1.0)
    return Closure(
        *sides,
        kappa=preset.kappa,
        prandtl=preset.prandtl,
        name=name,
        zeta_range=preset.zeta_range,
    ).replace(**constants)


def as_closure(given: Closure | str) -> Closure:
    """The closure itself, or the preset of that name. Every function that takes one calls this."""
    if isinstance(given, str):
        return closure(given)
    if not isinstance(given, Closure):
        raise InputError(
            f"the closure must be a jaxsl.Closure or a preset's name, not {type(given).__name__}"
        )
    return given


def checked_closure(check: Validator, given: Closure | str) -> Closure:
    """`as_closure`, with every point INVALID if a constant is out of its range."""
    resolved = as_closure(given)
    check.require(resolved._in_range())
    return resolved
