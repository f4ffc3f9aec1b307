"""What a site's residuals and fitted values show to be wrong with it."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxsl._core.status import Status
from jaxsl.inference._result import FitResult
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._first_guess import guess_roughness
from jaxsl.observations._clusters import Clusters
from jaxsl.observations._errors import KINDS, Errors, kind_of
from jaxsl.observations._levels import level_count, sensor_names
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import tells_stability_by_wind_alone

FALSE_ALARM = 0.005  # This is the chance that one test speaks on a sound tower.
_SMALLEST_MISFIT = 0.35  # A mean residual below so many error sizes is not worth a warning.
_LARGE_TILT = 0.3  # This is in K across the tower.


def alarm_quantile(freedom: float, tests: int = 1) -> float:
    """The t beyond which one of so many tests speaks."""
    return float(special.stdtrit(min(freedom, 1e6), 1 - FALSE_ALARM / (2 * tests)))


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
                if abs(mean) > _SMALLEST_MISFIT and t > alarm_quantile(
                    freedom, len(groups) * len(sums)
                ):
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
        *_pulled_roughness(result, result.observations),
        *_weak_data(result, result.observations, clusters),
    ]
