"""How each sensor agrees with a fit, and which cannot be right."""

import numpy as np

from jaxsl.inference._result import Sensor
from jaxsl.inference.model._estimate import Estimate
from jaxsl.inference.solve._error_sizes import residuals_in_units
from jaxsl.inference.solve._stages import Minimum
from jaxsl.observations._levels import median_over_levels, sensor_names, sensor_variables, stacked
from jaxsl.observations._profiles import Profiles, mean_over_levels

OUTLIER = 5.0  # A residual of so many error sizes is an outlier.


def misfits_of(minimum: Minimum, number: int = 0) -> np.ndarray:
    """One tower's observed less fitted, in error sizes, (records, sensors); NaN where missing."""
    present = minimum.problem.towers[number].records.precision > 0
    return np.where(present, minimum.point.records[number].misfits, np.nan).T


def residuals_of(minimum: Minimum, number: int = 0) -> np.ndarray:
    """As `misfits_of`, in the sensors' own units."""
    tower, each = minimum.problem.towers[number], minimum.point.records[number]
    return np.where(tower.records.precision > 0, residuals_in_units(tower, each), np.nan).T


def spiked_records(minimum: Minimum, number: int = 0) -> np.ndarray:
    """The records with a wind or temperature far beyond an ordinary outlier."""
    last = minimum.problem.towers[number].records.rows("theta").stop
    return np.asarray((np.abs(misfits_of(minimum, number)[:, :last]) > 4 * OUTLIER).any(axis=1))


def dead_sensor(obs: Profiles, minimum: Minimum) -> dict[str, str]:
    """The worst sensor, if most of its values are far off while those of its kind are not."""
    typical = median_over_levels(np.abs(misfits_of(minimum)).T)
    variables, excess = sensor_variables(obs), []
    for index, misfit in enumerate(typical):
        others = (np.arange(len(typical)) != index) & np.isfinite(typical)
        alike = others & (variables == variables[index])
        peers = typical[alike if alike.any() else others]
        excess.append(misfit / max(np.median(peers), 1.0) if peers.size and misfit > 0 else 0.0)
    worst = int(np.argmax(excess))
    if excess[worst] < OUTLIER or np.isfinite(stacked(obs)[:, worst]).sum() < 5:
        return {}
    reason = (
        f"dead or far off: half its values miss the fit by over {typical[worst]:.0f} error sizes"
    )
    return {sensor_names(obs)[worst]: reason}


def rate_sensors(
    obs: Profiles, minimum: Minimum, number: int, corrections: dict[str, Estimate]
) -> tuple[Sensor, ...]:
    """Every sensor's agreement with the fit, worst first."""
    misfits = np.abs(misfits_of(minimum, number))
    count = np.isfinite(misfits).sum(axis=0)
    columns = zip(
        sensor_names(obs),
        sensor_variables(obs).tolist(),
        mean_over_levels(stacked(obs, "z_").T).tolist(),
        count.tolist(),
        median_over_levels(residuals_of(minimum, number).T).tolist(),
        median_over_levels(misfits.T).tolist(),
        ((misfits > OUTLIER).sum(axis=0) / np.maximum(count, 1)).tolist(),
        [corrections.get(name) for name in sensor_names(obs)],
        strict=True,
    )
    return worst_first([Sensor(*column) for column in columns])


def worst_first(sensors: list[Sensor]) -> tuple[Sensor, ...]:
    """The sensors in order of their misfit and outliers."""
    return tuple(sorted(sensors, key=lambda s: -(s.misfit + OUTLIER * s.outliers)))
