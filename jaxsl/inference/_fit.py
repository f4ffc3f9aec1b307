"""Fit a closure's constants to observed profiles."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import optax

from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.closures.learned._closure import learned_sides
from jaxsl.inference._options import Nuisance, Options
from jaxsl.inference._result import FitResult
from jaxsl.inference._screening import by_site, screen_towers
from jaxsl.inference.assess._conclusion import Intervals, conclude, own_constants
from jaxsl.inference.assess.checks._own import Check, named_checks, with_checks
from jaxsl.inference.learn._fit import fit_network, only_site
from jaxsl.inference.learn._options import Training
from jaxsl.inference.solve._stages import Stage
from jaxsl.observations._errors import Errors
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import Screen

_WEIGHTS_HELD = (
    "The network's weights were held, and the intervals take them as exact. To train them, "
    "give training or leave out free."
)


def fit(
    closure: Closure | str,
    obs: Profiles | Mapping[str, Profiles],
    free: Sequence[str] | None = None,
    z0m: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    training: Training | None = None,
    also_free: Sequence[str] = (),
    z0h: Any = None,
    d: float | None = None,
    sectors: int | Sequence[float] | None = None,
    sublayer: Any = None,
    offsets: bool | float = True,
    gains: bool | float | None = None,
    nuisance: Nuisance | bool = True,
    loss: str | float = "student_t",
    errors: Errors | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, tuple[Any, ...]] | None = None,
    terms: Mapping[str, Any] | None = None,
    observables: Mapping[str, Any] | Sequence[str] | None = None,
    checks: Sequence[Check] = (),
    screen: Screen | None = None,
    cluster: str | int = "auto",
    bootstrap: int = 0,
    sensitivity: bool = False,
    seed: int = 0,
    mesh: jax.sharding.Mesh | None = None,
    progress: Callable[[str], None] | None = None,
) -> FitResult:
    """Fit influence constants, Ri_cr and the roughness length to profiles, with 95 % intervals.

    Each record has its own ustar, theta_star and temperature level (and humidity scale and level),
    and measured fluxes are further noisy observations of them. A tower's ordinary flaws are fitted
    too, and the intervals include them. Read the result's `verdict` first. The method is in
    docs/fitting.md. The work is done in float64, whatever JAX's setting.

    Several sites share the closure and nothing else. The options from z0m to screen may then be
    given by site, as in `z0m={"ice": 0.001}`, and "ice.z0m" names one site's constant.

    A learned closure has its weights trained too, unless `free` is given without `training`. The
    constants under a network then stay unless named, and nothing gets an interval; see
    docs/learning.md.

    Args:
        closure: the form and the starting values of its constants, or a preset's name.
        obs: the observations, or those of several sites by name.
        free: names of the constants to fit; by default those of the closure's sides.
        z0m: the roughness length in m, or a roughness model. None takes the site file's value,
            or else fits it.
        optimizer: any optax optimiser, in place of Gauss-Newton steps, or of Adam for a network.
        training: how to train a learned closure; by default `jaxsl.neural.Training()`.
        also_free: further names, such as "kappa", "prandtl", "displacement" (or "d") and "z0m".
        z0h: the roughness length for heat and vapour in m, or a scalar roughness model, where `obs`
            has surface values. None fits z0h, and z0q.
        d: the displacement height in m, held unless it is named in `also_free`. None takes the site
            file's value, or else fits it.
        sectors: fit z0m by wind direction: a number of equal sectors, or their edges in degrees.
        sublayer: a roughness-sublayer correction.
        offsets: whether each thermometer and hygrometer has an offset; or the spread in K
            expected of the thermometers' (0.2).
        gains: whether each anemometer has a gain; or the relative spread expected (0.02). By
            default they have one unless `nuisance` is False.
        nuisance: which flaws to allow for. False gives the plain model, which has none of them
            and no correction of bias.
        loss: "student_t" (four degrees of freedom), "least_squares", or degrees of freedom.
        errors: the error sizes; by default they are estimated from the residuals.
        bounds: (low, high) by name.
        priors: (value, standard deviation) by name; log-normal for a positive constant, and for
            "ri_cr". (function, value, standard deviation) is one on any function of the closure.
        terms: further flaws by name, each a `Term`. Their constants are named as "shadow.depth".
        observables: by name, an `Observable` for each quantity in `obs.extra` to fit; or a list of
            the built-in "sigma_w", "sigma_theta", "co2" and "co2_flux".
        checks: functions of the result, each of which returns a list of `Finding`.
        screen: which sensors and records to admit.
        cluster: what shares its errors: "day" (from midday to midday), "record" or a number of
            days. "auto" takes days if there are five or more, and longer blocks if errors last.
            "none" gives textbook errors.
        bootstrap: how many resamples of whole clusters to refit; 200 is ample.
        sensitivity: whether to refit with other levels, ranges of z/L, kappa and nuisance terms.
        seed: of the resampling, and of a network's held-out days and minibatches.
        mesh: devices to spread the records over.
        progress: called with a line of text as the work goes on.

    Returns:
        The fitted closure and site, each constant's interval, the verdict and its findings.

    >>> import jaxsl
    >>> result = jaxsl.fit("dyer1974", jaxsl.datasets.prairie_grass())
    >>> result.converged, result.n_profiles
    (True, 70)
    """
    given = locals()
    options = Options(**{name: given[name] for name in vars(Options()) if name in given})
    if isinstance(closure, Profiles):
        raise TypeError("fit takes a Closure, such as jaxsl.closure('dyer1974'), and then Profiles")
    closure, sites = as_closure(closure), by_site(obs, "fit")
    if bootstrap < 0 or 0 < bootstrap < 20:
        raise InputError(f"bootstrap is {bootstrap}; a 95 % interval needs 20 resamples or more")
    is_learned, own_checks = bool(learned_sides(closure)), named_checks(checks)
    with jax.enable_x64(True):
        if training is not None or (is_learned and free is None):
            if bootstrap:
                raise InputError("a network takes no bootstrap; give Training(members=...)")
            result = fit_network(
                closure, only_site(sites), options, training or Training(), cluster, seed
            )
            return with_checks(result, own_checks)
        screened, alone, course = screen_towers(closure, sites, options)
        minimum = course.until(Stage.DONE).minimum
        by_itself = {
            name: own_constants(screened[name], own.until(Stage.DONE).minimum, cluster)
            for name, own in alone.items()
            if name
        }
        intervals = Intervals(cluster, int(bootstrap), bool(sensitivity), int(seed))
        result = conclude(closure, screened, minimum, intervals, by_itself)
        result = dataclasses.replace(
            result, warnings=result.warnings + (_WEIGHTS_HELD,) * is_learned
        )
        return with_checks(result, own_checks)
