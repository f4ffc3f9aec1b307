"""Every root of the coupled equations at one point, by a dense scan in NumPy and SciPy.

Nothing here calls jaxsl. Each function returns the roots, the one nearest neutral first.
"""

import numpy as np
from scipy.optimize import brentq, root

KAPPA = 0.4


def _kansas(zeta, gamma, heat):
    x = (1 - gamma * zeta) ** 0.25
    if heat:
        return 2 * np.log((1 + x * x) / 2)
    return np.log((1 + x) ** 2 * (1 + x * x) / 8) - 2 * np.arctan(x) + np.pi / 2


def psi(name, zeta, heat):
    """Of dyer1974, beljaars_holtslag1991 or coare35."""
    low, high = np.minimum(zeta, 0), np.maximum(zeta, 0)
    unstable = _kansas(low, 16, heat)
    if name == "coare35":
        y = np.cbrt(1 - (34.15 if heat else 10.15) * low)
        turn = np.arctan((1 + 2 * y) / 3**0.5) - np.pi / 3
        free = 1.5 * np.log((1 + y + y * y) / 3) - 3**0.5 * turn
        unstable = (_kansas(low, 15, heat) + low**2 * free) / (1 + low**2)
    if name == "dyer1974":
        return unstable - 5 * high
    bump = (high - 5 / 0.35) * np.exp(-0.35 * high) + 5 / 0.35
    if heat:
        return unstable + 1 - (1 + 2 * high / 3) ** 1.5 - 2 / 3 * bump
    return unstable - (0.7 * high + 0.75 * bump if name == "coare35" else high + 2 / 3 * bump)


def viscosity(temperature):
    t = temperature - 273.15
    return 1.326e-5 * (1 + 6.542e-3 * t + 8.301e-6 * t**2 - 4.84e-9 * t**3)


def _friction(wind, zeta, z, layer):
    """ustar with gusts. At a given zeta the convective gust is in proportion to ustar."""
    share = 1.2 * np.cbrt(np.maximum(-zeta, 0) * 600 / (KAPPA * z))
    rest = (layer / KAPPA) ** 2 - share**2
    gusty = np.where(rest > 0, wind / np.sqrt(abs(rest)), np.nan)
    return np.maximum(gusty, KAPPA * np.hypot(wind, 0.2) / layer)


def land_roots(name, x, gusts=False):
    """Moist air. With no z0h among the inputs `x`, that is Zilitinkevich's."""

    def gap(zeta):
        def layer(level, z0, heat):
            bend = psi(name, zeta * x[level] / x["z"], heat) - psi(name, zeta * z0 / x["z"], heat)
            return np.log(x[level] / z0) - bend

        momentum = layer("z", x["z0m"], False)
        ustar = KAPPA * x["wind"] / momentum
        if gusts:
            ustar = _friction(x["wind"], zeta, x["z"], momentum)
        excess = 0.04 * np.sqrt(x["z0m"] * ustar / viscosity(x["theta"]))
        z0h = x.get("z0h", x["z0m"] * np.exp(-np.minimum(excess, 30)))
        heat = (x["theta"] - x["theta_surface"]) / layer("z_theta", z0h, True) / x["theta"]
        vapor = (x["q"] - x["q_surface"]) / layer("z_q", z0h, True) * 0.61 / (1 + 0.61 * x["q"])
        return x["z"] * KAPPA**2 * 9.81 * (heat + vapor) / ustar**2 - zeta

    grid = 1e-3 * np.sinh(np.linspace(-21, 21, 8001))
    with np.errstate(all="ignore"):
        # Gusts grow without bound toward some zeta, and the equation has a limit there.
        def closed(zeta):
            return np.nan_to_num(gap(zeta), nan=1.0)

        values = closed(grid)
        crossings = np.flatnonzero(values[:-1] * values[1:] < 0)
        return sorted((brentq(closed, *grid[i : i + 2], xtol=1e-13) for i in crossings), key=abs)


def sea_roots(x, count=400):
    """COARE 3.5 with its skin, at 10 m and 45 degrees, on a grid of zeta and skin thickness."""
    air, sea, pressure, wind = x["temperature"], x["sea_temperature"], x["pressure"], x["wind"]

    def humidity(kelvin, fraction):
        t = kelvin - 273.15
        e = fraction * 611.21 * np.exp(17.502 * t / (240.97 + t)) * (1.0007 + 3.46e-8 * pressure)
        return 0.622 * e / (pressure - 0.378 * e)

    g, nu = 9.806198, viscosity(air)
    q, q_sea = humidity(air, x["relative_humidity"]), humidity(sea, 0.98)
    density, latent = pressure / (287.04 * air * (1 + 0.61 * q)), 2.501e6 - 2370 * (sea - 273.15)
    q_slope, expansion = 0.622 * latent * q_sea / (287.04 * sea**2), 2.1e-5 * (sea - 269.95) ** 0.79

    def gaps(position, log_depth):
        zeta, depth = 0.01 * np.sinh(position), np.exp(log_depth)
        # Over a rougher start, the gusts of a calm could have no bound.
        z0, bend = 1e-5, psi("coare35", zeta, False)
        for _ in range(40):
            layer = np.log(10 / z0) - bend
            ustar = _friction(wind, zeta, 10, layer)
            neutral = wind * np.log(10 / z0) / layer
            smooth = 0.11 * nu / np.maximum(ustar, 1e-3)
            waves = (0.0017 * np.minimum(neutral, 19) - 0.005) * ustar**2 / g
            # In a calm the undamped iteration swings.
            z0 = np.sqrt(z0 * np.maximum(waves + smooth, 0.1 * smooth))
        z0h = np.minimum(1.6e-4, 5.8e-5 * (z0 * ustar / nu) ** -0.72)
        mixing = KAPPA / (np.log(10 / z0h) - psi("coare35", zeta, True))
        share = 0.065 + 11 * depth - 6.6e-5 / depth * (1 - np.exp(-depth / 8e-4))
        cooler = 0.0
        for _ in range(6):
            tstar = mixing * (air + 0.098 - sea + cooler)
            qstar = mixing * (q - q_sea + q_slope * cooler)
            loss = 0.97 * (5.67e-8 * (sea - cooler) ** 4 - x["longwave"])
            loss = loss - density * ustar * (1004.67 * tstar + latent * qstar)
            loss = loss - 0.945 * x["shortwave"] * share
            slope = 2.2e-7 * sea**3 + density * ustar * mixing * (1004.67 + latent * q_slope)
            cooler = cooler + (loss - 0.6 * cooler / depth) / (slope + 0.6 / depth)
        sinking = np.maximum(expansion * loss - 0.026 * 4000 * density * ustar * qstar, 0)
        convection = 16 * g * 4000 * 1022e-6**3 / (0.6 * density) ** 2 * sinking / ustar**4
        thickness = 6e-6 / np.cbrt(1 + convection**0.75) / (np.sqrt(density / 1022) * ustar)
        implied = 10 * KAPPA * g * (tstar / air + 0.61 * qstar) / ustar**2
        return np.arcsinh(100 * implied) - position, np.log(np.minimum(thickness, 0.01) / depth)

    def changes_sign(values):
        corners = np.stack([values[1:, 1:], values[1:, :-1], values[:-1, 1:], values[:-1, :-1]])
        return (corners.min(axis=0) < 0) & (corners.max(axis=0) > 0)

    positions, depths = np.linspace(-11, 14, count), np.linspace(np.log(5e-5), np.log(0.0103), 200)
    found = {}
    with np.errstate(all="ignore"):
        first, second = gaps(positions[:, None], depths[None])
        for i, j in np.argwhere(changes_sign(first) & changes_sign(second)):
            start = positions[i : i + 2].mean(), depths[j : j + 2].mean()
            solution = root(lambda at: gaps(*at), start)
            if max(abs(solution.fun)) < 1e-7:
                found[round(solution.x[0], 4)] = 0.01 * np.sinh(solution.x[0])
    # In a calm, the root lies close to the zeta at which the gusts grow without bound.
    return sorted(found.values(), key=abs) if found or count > 400 else sea_roots(x, 4000)


def balance_roots(name, x):
    """A skin under gusts, with Zilitinkevich's z0h. Returns (zeta, its temperature) pairs.

    At each zeta the conductances are known, and the balance falls steadily with the temperature.
    """
    theta, q, z, z0m, pressure = x["theta"], x["q"], x["z"], x["z0m"], x["pressure"]
    density = pressure / (287.04 * theta * (1 + 0.61 * q))

    def state(zeta):
        def layer(z0, heat):
            return np.log(z / z0) - psi(name, zeta, heat) + psi(name, zeta * z0 / z, heat)

        ustar = _friction(x["wind"], zeta, z, layer(z0m, False))
        z0h = z0m * np.exp(-np.minimum(0.04 * np.sqrt(z0m * ustar / viscosity(theta)), 30))
        resistance = layer(z0h, True) / (KAPPA * ustar)

        def fluxes(skin):
            t = skin - 273.15
            water = 611.21 * np.exp(17.502 * t / (240.97 + t)) * (1.0007 + 3.46e-8 * pressure)
            ice = 611.15 * np.exp(22.452 * t / (272.55 + t)) * (1.0003 + 4.18e-8 * pressure)
            e = np.minimum(ice if x["ice"] else water, pressure)
            wq = (0.622 * e / (pressure - 0.378 * e) - q) / (resistance + x["surface_resistance"])
            wtheta, latent = (
                (skin - theta) / resistance,
                2.835e6 if x["ice"] else 2.501e6 - 2370 * t,
            )
            left = (1 - x["albedo"]) * x["shortwave"] - density * (1004.67 * wtheta + latent * wq)
            left += x["emissivity"] * (x["longwave"] - 5.67e-8 * skin**4)
            return wtheta, wq, left - x["ground_conductance"] * (skin - x["ground_temperature"])

        low, high = 150.0 + 0 * zeta, min(x["max_temperature"], 500.0) + 0 * zeta
        for _ in range(52):
            middle = (low + high) / 2
            low, high = np.where(fluxes(middle)[2] > 0, (middle, high), (low, middle))
        wtheta, wq, _ = fluxes(low)
        flux = 9.81 * (wtheta / theta + 0.61 * wq / (1 + 0.61 * q))
        return np.nan_to_num(-z * KAPPA * flux / ustar**3 - zeta, nan=1.0), low

    grid = 1e-3 * np.sinh(np.linspace(-21, 21, 2001))
    with np.errstate(all="ignore"):
        values = state(grid)[0]
        crossings = np.flatnonzero(values[:-1] * values[1:] < 0)
        roots = (brentq(lambda at: state(at)[0], *grid[i : i + 2], xtol=1e-12) for i in crossings)
        return [(zeta, float(state(zeta)[1])) for zeta in sorted(roots, key=abs)]
