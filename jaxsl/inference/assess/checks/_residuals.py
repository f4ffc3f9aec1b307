"""What a finished fit shows to be wrong with the tower, the site or the closure's form."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from jaxsl._core.status import Status
from jaxsl.closures._presets import PRESETS
from jaxsl.closures._presets import closure as published
from jaxsl.inference._result import Estimate, Finding, FitResult
from jaxsl.inference.assess._estimates import entries_of
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._first_guess import guess_roughness
from jaxsl.inference.model._flaws import BENDS, GRADIENT_SPAN
from jaxsl.inference.solve._stages import Minimum
from jaxsl.observations._clusters import Clusters
from jaxsl.observations._errors import KINDS, Errors, kind_of
from jaxsl.observations._levels import level_count, sensor_names
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import tells_stability_by_wind_alone

_FALSE_ALARM = 0.005  # This is the chance that one test speaks on a sound tower.
_SMALLEST_MISFIT = 0.35  # A mean residual below so many error sizes is not worth a warning.
_LARGE_TILT = 0.3  # This is in K across the tower.
# A shallow night can mimic twice these bends of phi_m and phi_h. The forms that have no critical
# Ri need about four times as much.
_SLIGHT_BENDS = np.array([0.25, 0.5])
# Beyond these sizes a nuisance term is no longer an ordinary flaw.
_EXTREME_TERMS = {
    "divergence": (-1.0, 4.0, "fluxes change with height far more than a stable layer's do"),
    "heat_divergence": (-1.0, 1.0, "heat flux and stress change very differently with height"),
    "stall": (-0.6, 0.6, "the anemometers are far off in light wind"),
    "overspeed": (-1.2, 2.5, "the wind by day is far from any error of cups"),
    "radiation": (-5.0, 8.0, "the thermometers by day are far from any error of screens"),
}


def _quantile(freedom: float, tests: int = 1) -> float:
    return float(special.stdtrit(min(freedom, 1e6), 1 - _FALSE_ALARM / (2 * tests)))


def _thirds(values: np.ndarray, names: tuple[str, str, str]) -> dict[str, np.ndarray]:
    third = 3 * np.argsort(np.argsort(values)) // len(values)
    return {name: third == number for number, name in enumerate(names)}


def _lack_of_fit(result: FitResult, misfits: np.ndarray, clusters: Clusters) -> Iterator[Finding]:
    """The largest clustered t of any sensor's mean residual, in thirds of 1/L and of the period."""
    assert result.observations is not None and result.records is not None
    obs, words = result.observations, ("most unstable", "middle", "most stable")
    groups = _thirds(np.asarray(result.records.inv_obukhov_length), words)
    groups = {f"{word} third of the records": chosen for word, chosen in groups.items()}
    if obs.time is not None:
        in_time = _thirds(obs.time, ("first", "second", "last"))
        groups |= {f"{word} third of the period": chosen for word, chosen in in_time.items()}
    found = []
    for label, chosen in groups.items():
        present = np.isfinite(misfits.T) & chosen
        sums, counts = (
            clusters.sums(np.where(present, np.clip(misfits.T, -4, 4), 0.0)),
            clusters.sums(present),
        )
        for sensor, own, count in zip(sensor_names(obs), sums, counts, strict=True):
            if count.any() and (freedom := count.sum() ** 2 / np.sum(count**2) - 1) >= 2:
                mean = own.sum() / count.sum()
                scatter = np.sum((own - mean * count) ** 2) * (freedom + 1) / freedom
                t = abs(own.sum()) / np.sqrt(scatter + 1e-30)
                if abs(mean) > _SMALLEST_MISFIT and t > _quantile(freedom, len(groups) * len(sums)):
                    found.append((abs(mean), mean, t, sensor, label))
    if found:
        size, mean, t, sensor, label = max(found)
        cause = "The surface or a sensor may have changed: fit a shorter period."
        if "records" in label:
            cause = "Similarity may not hold at every level: try `max_height=` or `max_zeta=`."
        yield Finding(
            "lack_of_fit",
            f"The model fits badly: {sensor} reads {size:.1f} error sizes "
            f"{'high' if mean > 0 else 'low'} in the {label} (t = {t:.0f}). {cause}",
            "unsound" if size > 2 else "doubtful",
        )


def _error_sizes(result: FitResult) -> Iterator[Finding]:
    used = [kind for kind in KINDS if kind in {kind_of(s.variable) for s in result.sensors}]
    ratios = {kind: getattr(result.errors, kind)[0] / getattr(Errors(), kind)[0] for kind in used}
    if result.errors.estimate and (large := {kind: x for kind, x in ratios.items() if x > 3}):
        listed = " and ".join(f"{kind} {ratio:.1f}" for kind, ratio in large.items())
        yield Finding(
            "error_size",
            f"The model fits badly: the errors are far above the usual ({listed} times). Check the "
            "units, heights and clocks. If those are right, similarity does not hold here: try "
            "`max_height=` or `directions=`.",
            "unsound" if max(large.values()) > 6 else "doubtful",
        )
    if bad := [s for s in result.sensors if s.misfit > 1.8 or s.outliers > 0.15]:
        others = f" So do {', '.join(s.name for s in bad[1:])}." * (len(bad) > 1)
        yield Finding(
            "sensor",
            f"{bad[0].name} fits badly: its median residual is {bad[0].misfit:.1f} error sizes, "
            f"and {bad[0].outliers:.0%} of its values are outliers.{others} A sensor may be faulty "
            "or above the surface layer: try `exclude=`.",
        )


def uneven_fetch(minimum: Minimum, number: int, uncertainty: Uncertainty) -> Iterator[Finding]:
    """Stress that changes with height at all stabilities, by more than the fit can allow for."""
    index, search = entries_of(minimum, number).get("stress_gradient"), minimum.problem.search
    if index is None or not search.free[index]:
        return
    value, stderr = minimum.point.vector[index], uncertainty.entry(index).stderr
    if not search.lower[index] < value < search.upper[index]:
        step, covariance, _ = uncertainty.score_test([index])
        value, stderr = value + step[0], math.sqrt(covariance[0, 0])
    problem = minimum.problem
    d = problem.model_at(minimum.point.vector, number).d
    top = problem.towers[number].records.z_wind.max() - d
    change = value * top / GRADIENT_SPAN
    if abs(change) > 0.1 and abs(value) > 3 * stderr:
        verb, ground = ("grew", "rougher") if change > 0 else ("fell", "smoother")
        yield Finding(
            "uneven_fetch",
            f"At all stabilities the profiles bend as if ustar {verb} by {abs(change):.0%} up the "
            f"tower. The ground upwind may be {ground}, or the top may be above the surface layer: "
            "try `max_height=` or `directions=`.",
        )


def _site_terms(result: FitResult, obs: Profiles) -> Iterator[Finding]:
    for name, (low, high, meaning) in _EXTREME_TERMS.items():
        if (term := result.nuisance.get(name)) and not low < term.value < high:
            yield Finding(
                "nuisance",
                f"The {name} term is {term.value:.2g}, which is implausible: {meaning}. It may "
                "stand in for a failure of similarity: try `max_height=` or `max_zeta=`.",
            )
    gains = {
        s.name: gain
        for s in result.sensors
        if abs(math.log(gain := result.site.gains.get(s.name, 1.0)))
        > (0.1 if s.variable == "wind" else 0.25)
    }
    if gains:
        listed = ", ".join(f"{name} {gain:.2f}" for name, gain in gains.items())
        yield Finding(
            "gain",
            f"The fit needs implausible gains ({listed}). A height or unit may be wrong, or the "
            "mast may shelter the sensor. Correct the site file, or try `exclude=`.",
        )


def _pulled_roughness(result: FitResult, obs: Profiles) -> Iterator[Finding]:
    """In stable air the wind's slope in ln z overstates z0m, so no sound fit is far above that."""
    assert result.records is not None
    stable, z0m = np.asarray(result.records.inv_obukhov_length) >= 0, result.parameters.get("z0m")
    if not (stable.mean() > 0.2 and np.median(level_count(obs, "wind")) > 1 and z0m and z0m.stderr):
        return
    neutral = guess_roughness(obs[stable].without_fluxes().replace(d=result.site.d))
    if z0m.interval[0] > 2 * neutral and z0m.value > 4 * neutral:
        yield Finding(
            "roughness",
            f"z0m is {z0m.value:.2g} m, which is implausible: the wind alone gives {neutral:.2g} m "
            "on the windiest records. The temperature profiles do not follow similarity and have "
            "pulled it. Give `z0m=`, or leave out thermometers with `exclude=`.",
            "unsound",
        )


def _weak_data(result: FitResult, obs: Profiles, clusters: Clusters) -> Iterator[Finding]:
    assert result.records is not None
    if clusters.warning:
        yield Finding("few_days", clusters.warning)
    if tells_stability_by_wind_alone(obs):
        yield Finding(
            "wind_alone",
            "With fewer than two thermometers and no heat flux, wind alone tells L, poorly. Add "
            "either, or fit z0m only.",
        )
    offsets = [result.site.offsets[s] for s in sensor_names(obs) if s in result.site.offsets]
    if (count := obs.theta.shape[1]) > 1 and offsets and not (obs.wtheta.size or obs.wtheta_v.size):
        log_z = np.log(np.nanmean(obs.z_theta, axis=0))
        log_z -= log_z.mean()
        if abs(log_z @ offsets[:count]) * np.ptp(log_z) > _LARGE_TILT * (log_z @ log_z):
            yield Finding(
                "offsets",
                "The thermometer offsets grow with height like a gradient, and no measured heat "
                "flux checks them: see whether the result holds with `offsets=False`.",
            )
    if (laminar := np.mean(result.records.status == Status.DECOUPLED)) > 0.05:
        yield Finding(
            "laminar",
            f"{laminar:.0%} of the records fit best as laminar, beyond what this form describes. "
            "Leave them out with `max_zeta=`, or fit a form with no critical Ri.",
        )


def site_findings(result: FitResult, misfits: np.ndarray, clusters: Clusters) -> list[Finding]:
    """What one site's residuals and fitted terms show."""
    assert result.observations is not None
    return [
        *_error_sizes(result),
        *_lack_of_fit(result, misfits, clusters),
        *_site_terms(result, result.observations),
        *_pulled_roughness(result, result.observations),
        *_weak_data(result, result.observations, clusters),
    ]


def unusual_constants(name: str, estimates: Mapping[str, Estimate]) -> Iterator[Finding]:
    """Constants of a preset that are far from the published ones, and clearly so."""
    if name not in PRESETS or name == "monin_obukhov1954":  # Its beta is known to be far too low.
        return
    usual, far = published(name).constants | {"ri_cr": float(published(name).ri_cr)}, {}
    for key in (key for key in estimates if 0 < usual.get(key, 0) < math.inf):
        value, (low, high) = (
            estimates[key].value / usual[key],
            np.divide(estimates[key].interval, usual[key]),
        )
        if (value > 2.5 and low > 1.5) or (value < 1 / 2.5 and high < 1 / 1.5):
            far[key] = value
    if far:
        listed = "; ".join(f"{k} {estimates[k].value:.3g} against {usual[k]:.3g}" for k in far)
        yield Finding(
            "unusual_constant",
            f"The fit is far from the published values ({listed}). Wind in another unit than m/s, "
            "wrong heights or a site where similarity fails are likelier than new physics. Check "
            "those, and see how the constants move with the levels admitted.",
            "unsound" if max(max(x, 1 / max(x, 1e-9)) for x in far.values()) > 5 else "doubtful",
        )


def rejected_form(
    minimum: Minimum, uncertainty: Uncertainty, ri_cr: Estimate
) -> tuple[list[Finding], Estimate]:
    """Test whether the stable functions want bending, and open Ri_cr's interval if they flatten."""
    problem = minimum.problem
    columns = [
        [i for i, name in enumerate(problem.names) if name.endswith(f"test:{bend}")]
        for bend in BENDS
    ]
    if (
        not columns[0]
        or not (uncertainty.free[: len(problem.towers[0].model.closure.constants)]).any()
    ):
        return [], ri_cr
    step, covariance, freedom = uncertainty.score_test(columns[0] + columns[1])
    # The sites' bends are averaged by their precision.
    weights = np.kron(np.eye(2), np.ones(len(columns[0]))) / np.diag(covariance)
    weights /= weights.sum(axis=1, keepdims=True)
    bends, covariance = weights @ step, weights @ covariance @ weights.T
    t = bends / np.sqrt(np.diag(covariance))
    joint = bends @ np.linalg.solve(covariance, bends) / 2
    is_chance = joint < special.fdtri(2, min(freedom, 1e6), 1 - 2 * _FALSE_ALARM)
    if is_chance or (np.abs(bends) < _SLIGHT_BENDS).all():
        return [], ri_cr
    which = int(np.argmax(np.abs(t)))
    change = "levels off" if bends[which] > 0 else "steepens"
    message = (
        f"The data reject this form in stable air: {('phi_m', 'phi_h')[which]} {change} with z/L "
        f"more than it allows (t = {abs(t[which]):.1f}). "
    )
    if (bends > 2 * _SLIGHT_BENDS).any() and math.isfinite(ri_cr.value):
        message += "They may have no critical Ri at all. "
        note = "the data prefer functions that level off, which have no critical value"
        interval = (ri_cr.interval[0], math.inf)
        ri_cr = dataclasses.replace(ri_cr, interval=interval, determined=False, note=note)
    else:
        message += "The top of the tower may be above the surface layer: try `max_height=`. "
    message += "Rank other forms with compare, or keep to weaker stability with `max_zeta=1`."
    return [Finding("form", message)], ri_cr


def disagreement(own: Mapping[str, Mapping[str, Estimate]]) -> Iterator[Finding]:
    """Constants on which two sites differ by more than their errors allow."""
    differences = [
        (name, a, b)
        for a, b in itertools.combinations(own, 2)
        for name in own[a]
        if name in own[b] and all(0 < own[site][name].stderr < math.inf for site in (a, b))
    ]
    far = []
    for name, a, b in differences:
        first, second = own[a][name], own[b][name]
        # Each interval's half that faces the other site allows for few days and for skew.
        low, high = sorted((first, second), key=lambda estimate: estimate.value)
        reach = math.hypot(low.interval[1] - low.value, high.value - high.interval[0]) / 1.96
        if high.value - low.value > _quantile(math.inf, len(differences)) * reach:
            far.append(f"{name} is {first.value:.3g} at {a} and {second.value:.3g} at {b}")
    if far:
        yield Finding(
            "sites_disagree",
            f"The sites disagree by more than their errors allow: {'; '.join(far[:4])}. One may "
            "break similarity, or they span other stabilities under a form that fits neither. "
            "Quote each site's own constants, or fit them over one range with `max_zeta=`.",
        )
