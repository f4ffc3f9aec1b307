"""Yamamoto (1952) against his Table 1, quadrature and SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import least_squares

from jaxsl import Status
from jaxsl.papers import yamamoto

pytestmark = pytest.mark.float64

TABLE = {name: np.array(getattr(yamamoto.TABLE_1, name)) for name in ("z", "shear", "ri")}
PRINTED = [  # cm2/s2
    [2350, 1954, 2215],
    [2335, 2250, 3200],
    [2910, 2894, 3472],
    [1607, 1593, 1490],
    [3542, 2953, 3818],
    [6220, 5772, 6928],
    [1648, 1653, 1776],
    [7323, 7460, 8980],
    [14120, 12080, 12740],
]
B = np.array([-0.3, -1e-12, 0.0, 1e-12, 0.3, 0.1, -0.1, 0.02])
DELTA = np.array([1.2, 1.0, 1.0, 1.0, 0.7, 2.0, 2.0 + 1e-9, 2.5])


def wind_by_quadrature(z, z0, ustar=0.3):
    def one(b, delta):
        a = 0.16 * (12 if b < 0 else 5.7) * 9.81 * b / (ustar**2 * 290)
        return quad(lambda x: np.sqrt(1 + a * np.exp((2 - delta) * x)), np.log(z0), np.log(z))[0]

    return ustar / 0.4 * np.vectorize(one)(B, DELTA)


def test_table_1():
    error = np.abs(1e4 * np.asarray(yamamoto.constant_stress(**TABLE)) / PRINTED - 1)
    assert np.argwhere(error > 0.003).tolist() == [[2, 1], [8, 1], [8, 2]]  # his three slips
    assert error.max() < 0.011


def test_eddy_viscosity_carries_the_stress_of_table_1():
    stress = yamamoto.eddy_viscosity(**TABLE) * TABLE["shear"]
    assert_allclose(stress, 0.16 * np.asarray(yamamoto.constant_stress(**TABLE)))  # eq. 13
    assert not yamamoto.eddy_viscosity(**TABLE | {"ri": 0 * TABLE["ri"] + 0.18}).any()


def test_sigmas_match_scipy_in_a_batch():
    def residuals(sigmas):
        sigma = np.where(TABLE["ri"] < 0, *sigmas)
        logs = np.log((TABLE["z"] * TABLE["shear"]) ** 2 * (1 - sigma * TABLE["ri"]))
        return (logs - logs.mean(axis=1, keepdims=True)).ravel()

    peer = least_squares(residuals, [10.0, 5.0], xtol=1e-14, ftol=1e-14, gtol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (27 - 9 - 2))
    ri = np.stack([TABLE["ri"], np.where(TABLE["ri"] < 0, TABLE["ri"], np.nan)])
    both, unstable_only = np.transpose(yamamoto.fit_sigmas(**TABLE | {"ri": ri}))
    assert_allclose(both, [*peer.x, *errors], rtol=1e-5)
    assert_allclose(both[:2], [8.67, 5.75], atol=0.005)
    assert_allclose(unstable_only[:2], [peer.x[0], np.nan], rtol=1e-5)


def test_wind_is_exact_on_both_sides_and_at_the_log_law(dtype):
    air = {"b": B.astype(dtype), "delta": DELTA.astype(dtype), "theta": 290}
    wind = yamamoto.wind_profile(z=3, ustar=0.3, z0m=0.01, **air)
    assert_allclose(wind, wind_by_quadrature(3, 0.01), rtol=20 * np.finfo(dtype).eps + 1e-11)


def test_wind_has_the_stable_slope_at_neutral_and_ends_where_a_z_m_is_1():
    def wind(b):
        return yamamoto.wind_profile(z=3, ustar=0.3, z0m=0.01, b=b, delta=1, theta=290)

    assert jax.grad(wind)(0.0) == pytest.approx(0.4 * 5.7 * 9.81 * 2.99 / (2 * 0.3 * 290))
    last = -(0.3**2) * 290 / (0.16 * 12 * 9.81 * 3)
    assert np.isfinite(wind(0.999 * last)) and np.isnan(wind(1.001 * last))


def solve(wind2, b=B, delta=DELTA):
    levels = {"z1": 0.5, "z2": 3.0, "wind1": 2.0, "vapour1": 0.011, "vapour2": 0.010}
    return yamamoto.solve_two_levels(**levels, wind2=wind2, b=b, delta=delta, theta=290.0)


def test_two_levels_return_ustar_and_evaporation():
    step = wind_by_quadrature(3, 0.5)
    solved = solve(2 + step)
    assert_allclose(solved.ustar, 0.3, rtol=1e-10)
    assert_allclose(solved.evaporation, 0.09 * 0.001 / step, rtol=1e-10)  # eq. 29
    neutral = yamamoto.thornthwaite_holzman(
        z1=0.5, z2=3, wind1=2, wind2=2 + step[2], vapour1=0.011, vapour2=0.010
    )
    assert_allclose(neutral, 0.09 * 0.001 / step[2])


def test_two_level_statuses():
    wind2 = np.array([2.01, 1.9, 2.0, np.nan, 2.01, -1.0, np.inf, 4.0])
    solved = solve(wind2)
    expected = "NO_SOLUTION NO_SOLUTION DECOUPLED MISSING DECOUPLED INVALID INVALID OK"
    assert [Status(code).name for code in np.asarray(solved.status)] == expected.split()
    assert_allclose(solved.ustar[:7], [np.nan, np.nan, 0, np.nan, 0, np.nan, np.nan])


def test_power_law_is_recovered():
    z = np.array([0.25, 0.5, 1, 2, 4, 8])
    theta = 290 + np.array(
        [-0.4 * z**-0.3 / -0.3, 0.2 * np.log(z), 0.1 * z**0.45 / 0.45, 0 * z, z**5, z]
    )
    theta[2, [0, 2, 3]] = theta[5, 2:] = np.nan
    fit = yamamoto.fit_power_law(z=z, theta=theta)
    assert_allclose(fit.b, [-0.4, 0.2, 0.1, 0, np.nan, np.nan], atol=1e-10)
    assert_allclose(fit.delta, [1.3, 1, 0.55, 1, np.nan, np.nan], atol=1e-10)
    assert yamamoto.fit_power_law(z=z, theta=theta, delta=0.0).b[5] == pytest.approx(1)
