"""Synthetic towers with known constants, from the textbook Kansas formulas in NumPy."""

import numpy as np

import jaxsl

TRUTH = {"gamma_m": 19.0, "gamma_h": 12.0, "beta_m": 6.0, "beta_h": 7.0, "z0m": 0.03}
TRUTH["ri_cr"] = TRUTH["beta_h"] / TRUTH["beta_m"] ** 2
HEIGHTS = np.array([2.0, 4.0, 8.0, 16.0])


def psi_m(zeta, gamma, beta):
    x = (1 - gamma * np.minimum(zeta, 0)) ** 0.25
    unstable = np.log((1 + x) ** 2 * (1 + x * x) / 8) - 2 * np.arctan(x) + np.pi / 2
    return unstable - beta * np.maximum(zeta, 0)


def psi_h(zeta, gamma, beta):
    y = np.sqrt(1 - gamma * np.minimum(zeta, 0))
    return 2 * np.log((1 + y) / 2) - beta * np.maximum(zeta, 0)


def clean_tower(records=240, seed=0, *, z0m=TRUTH["z0m"], d=0.0, kappa=0.4, zeta=(-1.0, 0.8)):
    """Hourly records from noon, with no error. `zeta` is the range of z/L at 10 m."""
    random = np.random.default_rng(seed)
    inv_length = random.uniform(*zeta, (records, 1)) / 10
    ustar = random.uniform(0.2, 0.5, (records, 1)) / (1 + 3 * np.abs(inv_length))
    mean_theta = random.uniform(280, 300, (records, 1))
    theta_star = inv_length * mean_theta * ustar**2 / (kappa * 9.81)
    z0m = np.reshape(z0m, (-1, 1))

    def momentum(z):
        return np.log(z) - psi_m(z * inv_length, TRUTH["gamma_m"], TRUTH["beta_m"])

    heat = np.log(HEIGHTS) - psi_h(HEIGHTS * inv_length, TRUTH["gamma_h"], TRUTH["beta_h"])
    return jaxsl.Profiles(
        z_wind=HEIGHTS + d,
        wind=ustar / kappa * (momentum(HEIGHTS) - momentum(z0m)),
        z_theta=HEIGHTS + d,
        theta=mean_theta + theta_star / kappa * (heat - heat.mean(axis=1, keepdims=True)),
        ustar=ustar,
        wtheta=-ustar * theta_star,
        time=np.datetime64("2020-01-01T12") + np.arange(records) * np.timedelta64(1, "h"),
    )


def noisy_tower(records=240, seed=0, *, outliers=0.05, offsets=0.1, **site):
    """Half of each sensor's error variance is shared by a day; outliers are ten times as large."""
    obs, random = clean_tower(records, seed, **site), np.random.default_rng([seed, 1])
    day = np.arange(records) // 24
    sizes = {
        "wind": 0.04 + 0.005 * obs.wind,
        "theta": np.full_like(obs.theta, 0.03),
        "ustar": 0.01 + 0.05 * obs.ustar,
        "wtheta": 0.002 + 0.08 * np.abs(obs.wtheta),
    }
    fields = {}
    for name, size in sizes.items():
        daily = random.standard_normal((day[-1] + 1, size.shape[1]))[day]
        error = (daily + random.standard_normal(size.shape)) / np.sqrt(2)
        spike = 10 * random.standard_normal(size.shape) * (random.random(size.shape) < outliers)
        fields[name] = getattr(obs, name) + size * (error + spike)
    fields["theta"] += offsets * random.standard_normal(len(HEIGHTS))
    return obs.replace(**fields)


def bulk_records(records, seed=0, *, z0m, z0h, z0q=None, heights=(10.0,), noise=1.0):
    """Hourly records of some levels, the surface and the fluxes; with humidity if z0q is given."""
    random, z = np.random.default_rng(seed), np.array(heights, float)
    inv_length = random.uniform(-0.1, 0.08, (records, 1))
    ustar = random.uniform(0.2, 0.5, (records, 1)) / (1 + 3 * np.abs(inv_length))
    theta, q = random.uniform(280, 300, (records, 1)), 0.008
    q_star = random.uniform(-2e-4, 0, (records, 1)) * (z0q is not None)
    theta_star = theta * (inv_length * ustar**2 / (0.4 * 9.81) - 0.61 * q_star / (1 + 0.61 * q))

    def layer(psi, z0, kind):
        constants = TRUTH[f"gamma_{kind}"], TRUTH[f"beta_{kind}"]
        ends = psi(z * inv_length, *constants) - psi(z0 * inv_length, *constants)
        return (np.log(z / z0) - ends) / 0.4

    def read(values, constant, share=0.0):
        return random.normal(values, noise * (constant + share * np.abs(values)))

    def scalar(name, mean, scale, z0, in_air, at_surface):
        rise = scale * layer(psi_h, z0, "h")
        surface = mean - rise.mean(axis=1, keepdims=True)
        values = read(surface + rise, in_air), read(surface, at_surface)
        return {f"z_{name}": z, name: values[0], f"{name}_surface": values[1]}

    return jaxsl.Profiles(
        z_wind=z,
        wind=read(ustar * layer(psi_m, z0m, "m"), 0.04, 0.005),
        **scalar("theta", theta, theta_star, z0h, 0.03, 0.2),
        **({} if z0q is None else scalar("q", q, q_star, z0q, 2e-5, 1e-4)),
        ustar=read(ustar, 0.01, 0.05),
        wtheta=read(-ustar * theta_star, 0.002, 0.08),
        time=np.datetime64("2020-01-01T12") + np.arange(records) * np.timedelta64(1, "h"),
    )
