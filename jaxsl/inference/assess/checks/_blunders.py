"""Faults that the observations show by themselves, whatever the closure."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsl.inference.model._advice import advice
from jaxsl.inference.model._estimate import Finding
from jaxsl.observations._levels import log_slope, median_over_levels, sensor_keys
from jaxsl.observations._profiles import Profiles, mean_over_levels
from jaxsl.observations._screen import Screen, measured_inv_length
from jaxsl.physics.constants import KAPPA

_FEWEST = 8
# For each flux, its profile, and a gradient in ln z and a flux that are clear of the noise.
_GRADIENTS = {
    "wtheta": ("theta", 0.05, 0.005),
    "wtheta_v": ("theta", 0.1, 0.02),
    "wq": ("q", 1e-4, 5e-6),
}
_WIND_UNITS = {"knots": 1.944, "mph": 2.237, "km/h": 3.6}
_LONGEST_SHIFT = np.timedelta64(14, "h")
_MOST_RECORDS = 5000
_DYING_SHEAR = 0.3  # Convection and a displacement together leave more than this share.


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, int]:
    """Spearman's, which spikes cannot spoil; and the number of pairs."""
    both = np.isfinite(first + second)
    if both.sum() < _FEWEST or np.ptp(first[both]) == 0 or np.ptp(second[both]) == 0:
        return 0.0, 0
    ranks = [np.unique(values[both], return_inverse=True)[1] for values in (first, second)]
    return float(np.corrcoef(ranks[0], ranks[1]).flat[1]), int(both.sum())


def _reversed_fluxes(obs: Profiles) -> Iterator[Finding]:
    for name, (variable, least_slope, least_flux) in _GRADIENTS.items():
        slope = log_slope(getattr(obs, f"z_{variable}") - obs.d, getattr(obs, variable))
        for sensor, flux in zip(sensor_keys(obs)[name], getattr(obs, name).T, strict=True):
            clear = (np.abs(slope) > least_slope) & (np.abs(flux) > least_flux)
            if clear.sum() >= _FEWEST and (share := np.mean(slope[clear] * flux[clear] > 0)) > 0.75:
                yield Finding(
                    "flux_sign",
                    f"{sensor} runs up the {variable} gradient in {share:.0%} of {clear.sum()} "
                    "records, so it seems to be counted positive downward, or the levels are in "
                    "reverse order. Reverse its sign with scale = -1 in the site file.",
                    "unsound",
                )


def _shear_ratios(obs: Profiles, levels: np.ndarray) -> np.ndarray:
    """For windy, nearly neutral records, the shear over what the measured ustar gives."""
    height = np.where(np.isfinite(obs.wind) & levels, obs.z_wind - obs.d, np.nan)
    zeta = np.nan_to_num(measured_inv_length(obs)) * median_over_levels(height)
    phi = np.where(zeta < 0, (1 - 16 * np.minimum(zeta, 0)) ** -0.25, 1 + 5 * zeta)
    ustar, shear = median_over_levels(obs.ustar), log_slope(height, obs.wind)
    ratio = KAPPA * shear / (phi * np.where(ustar > 0, ustar, np.nan))
    usable = np.isfinite(ratio) & (np.abs(zeta) < 0.3)
    # A sensor that is stuck says nothing of the others.
    if usable.sum() < _FEWEST or not _correlation(shear, ustar)[1]:
        return np.ones(1)
    return np.asarray(ratio[usable & (ustar >= np.median(ustar[usable]))])


def _outer_layer(obs: Profiles, sign: int) -> np.ndarray:
    """Which anemometers are at the two highest (sign 1) or the two lowest levels."""
    levels = sign * np.round(np.log(mean_over_levels(obs.z_wind.T)), 1)
    return np.isin(levels, np.unique(levels[np.isfinite(levels)])[-2:])


def _wind_unit(obs: Profiles) -> Iterator[Finding]:
    """A wrong unit scales the shear at every height, and so in the lowest layer too."""
    layers = np.ones(obs.wind.shape[1], bool), _outer_layer(obs, -1)
    found, lowest = (float(np.median(_shear_ratios(obs, levels))) for levels in layers)
    if (found > 1.6 and lowest > 1.3) or (0 < found < 0.55 and lowest < 0.7):
        unit = min(_WIND_UNITS, key=lambda name: abs(np.log(_WIND_UNITS[name] / found)))
        cause = (
            f"The wind may be in {unit}" if found > 1 else "The wind may have been converted twice"
        )
        yield Finding(
            "wind_unit",
            f"In nearly neutral air the shear is {found:.2f} times what the measured ustar "
            f"implies. {cause}, or the heights may be wrong. Give its unit in the site file.",
            "unsound",
        )


def _clock_shift(obs: Profiles) -> Iterator[Finding]:
    """From one record to the next, a flux should change when its profiles do."""
    if obs.time is None or len(dated := np.unique(obs.time[~np.isnat(obs.time)])) < 4 * _FEWEST:
        return
    obs = obs[np.argsort(obs.time)[: min(len(dated), _MOST_RECORDS)]]
    gaps = np.sort(np.diff(dated))
    step: np.timedelta64 = gaps[(len(gaps) - 1) // 2]
    most = min(int(_LONGEST_SHIFT / step), 90)

    def later(values: np.ndarray, steps: int) -> np.ndarray:
        wanted = obs.time + steps * step
        index = np.minimum(np.searchsorted(obs.time, wanted), len(obs) - 1)
        return np.where(obs.time[index] == wanted, values[index], np.nan)

    wind = median_over_levels(obs.wind)
    heat = -wind * log_slope(obs.z_theta - obs.d, obs.theta)
    for name, proxy in (("ustar", wind), ("wtheta", heat), ("wtheta_v", heat)):
        flux = median_over_levels(getattr(obs, name))
        if not np.isfinite(flux + proxy).any():
            continue
        proxy, flux = (later(values, 1) - values for values in (proxy, flux))
        found = {lag: _correlation(proxy, later(flux, lag)) for lag in range(-most, most + 1)}
        lag = max(found, key=lambda lag: found[lag][0] * found[lag][1] ** 0.5)
        (best, count), same_time = found[lag], abs(found[0][0])
        if best > max(1.5 * same_time, 5 / np.sqrt(count + 1)):
            minutes = abs(lag * step / np.timedelta64(1, "m"))
            yield Finding(
                "clock_shift",
                f"Changes of the measured {name} match those of the profiles {minutes:g} minutes "
                f"{'earlier' if lag > 0 else 'later'} (correlation {best:.2f}, against "
                f"{same_time:.2f} at the same time). The clocks or time zones differ, or one file "
                "stamps the start of a period and the other its end. Align them in the site file.",
                "unsound",
            )
            return


def _swapped_sensors(obs: Profiles) -> Iterator[Finding]:
    """Between two swapped levels, the difference runs against the gradient of the whole tower."""
    for name in ("wind", "theta"):
        values, z, keys = getattr(obs, name), getattr(obs, f"z_{name}"), sensor_keys(obs)[name]
        heights, slope = mean_over_levels(z.T), log_slope(z - obs.d, values)
        pairs = list(itertools.pairwise(np.argsort(heights)))
        # A wind that falls at the top is more likely a jet, which has a finding of its own.
        for low, high in pairs[: -1 if name == "wind" else None] * (len(pairs) > 1):
            rise = values[:, high] - values[:, low]
            correlation, count = _correlation(rise, slope)
            if heights[high] > 1.15 * heights[low] and correlation < -max(
                0.5, 4 / np.sqrt(count + 1)
            ):
                yield Finding(
                    "swapped_sensors",
                    f"The difference between {keys[low]} and {keys[high]} runs against the "
                    f"gradient of the whole tower (correlation {correlation:.2f}). They may be "
                    "swapped, or one may be faulty. Correct their heights in the site file, or use "
                    "`exclude=`.",
                    "unsound",
                )


def _wind_aloft(obs: Profiles, screen: Screen) -> Iterator[Finding]:
    z = np.where(np.isfinite(obs.wind), obs.z_wind, -np.inf)
    is_top = z > 0.87 * z.max(axis=1, keepdims=True, initial=0.0)
    top, below = (
        np.nanmax(np.where(x, obs.wind, np.nan), axis=1, initial=-1.0) for x in (is_top, ~is_top)
    )
    usable, cure = (top >= 0) & (below >= 0), advice(obs, screen, "max_height", "directions")
    if usable.sum() >= _FEWEST and (share := np.mean((below > 1.05 * top + 0.2)[usable])) > 0.15:
        yield Finding(
            "wind_maximum",
            f"The wind falls with height in {share:.0%} of the records, which similarity never "
            "allows. A drainage flow, a low jet or a sheltered anemometer does that." + cure,
            "unsound" if share > 0.4 else "doubtful",
        )
    elif usable.sum() >= _FEWEST:
        windy = obs[usable & (below >= np.quantile(below[usable], 0.75))]
        low, high = (
            log_slope((windy.z_wind - obs.d)[:, own], windy.wind[:, own])
            for own in (_outer_layer(obs, -1), _outer_layer(obs, 1))
        )
        kept = np.isfinite(high) & (low > 0)
        if kept.sum() >= _FEWEST and (share := np.median(high[kept] / low[kept])) < _DYING_SHEAR:
            yield Finding(
                "shear_aloft",
                f"Even in strong wind, the shear against ln z at the top is {share:.0%} of that at "
                "the bottom. A valley wind, a hilltop or a sheltered anemometer does that." + cure,
            )


def blunders(obs: Profiles, screen: Screen | None = None) -> list[Finding]:
    """Reversed fluxes, a wrong wind unit, a clock shift, swapped sensors and no shear aloft."""
    checks = _reversed_fluxes, _wind_unit, _clock_shift, _swapped_sensors
    found = [finding for check in checks for finding in itertools.islice(check(obs), 2)]
    return [*found, *_wind_aloft(obs, screen or Screen())]
