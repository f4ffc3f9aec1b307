"""The solvers for a given flux, ustar or length, for two levels, and Louis's scheme."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from surface.textbook import assert_jacobian, dyer_layer, gust, statuses

import jaxsl

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

DYER = jaxsl.closure("dyer1974")
USTAR = np.array([0.2, 0.5, 0.3, 0.4, 0.35, 0.25])
INV_LENGTH = np.array([-2.0, -0.02, -1e-7, 0.0, 0.005, 0.04])
THETA_STAR = INV_LENGTH * 290 * USTAR**2 / (0.4 * 9.81)


def wind_at(height):
    return USTAR / 0.4 * dyer_layer(height, 0.1, INV_LENGTH)


def rise(low, high):
    return THETA_STAR / 0.4 * dyer_layer(high, low, INV_LENGTH, heat=True)


SITE = {"theta": 290.0, "z": 12.0, "d": 2.0}
PROBLEMS = {
    jaxsl.solve_prescribed_flux: SITE
    | {"wind": wind_at(10), "wtheta": -USTAR * THETA_STAR, "z0m": 0.1},
    jaxsl.solve_prescribed_ustar: SITE
    | {"ustar": USTAR, "theta_surface": 290 - rise(0.01, 10), "z0h": 0.01},
    jaxsl.solve_prescribed_length: SITE
    | {"wind": wind_at(10), "inv_obukhov_length": INV_LENGTH, "z0m": 0.1},
    jaxsl.solve_two_levels: {"wind_low": wind_at(2), "wind_high": wind_at(10), "d": 2.0}
    | {"theta_low": 290 - rise(1, 8) / 2, "theta_high": 290 + rise(1, 8) / 2}
    | {"z_low": 4.0, "z_high": 12.0, "z_theta_low": 3.0, "z_theta_high": 10.0},
}
each_solver = pytest.mark.parametrize("solve", PROBLEMS, ids=lambda solve: solve.__name__)


def speed_of(solve):
    return next(name for name in ("wind", "ustar", "wind_low") if name in PROBLEMS[solve])


@each_solver
def test_the_scales_of_a_known_profile_come_back(solve, dtype):
    given = {name: np.asarray(x, dtype) for name, x in PROBLEMS[solve].items()}
    s = solve(DYER, **given)
    assert statuses(s) == ["OK"] * 6
    assert s.ustar.dtype == s.theta_star.dtype == s.zeta.dtype == dtype
    rtol, atol = (1e-8, 1e-12) if dtype == np.float64 else (1e-4, 1e-5)
    np.testing.assert_allclose(s.ustar, USTAR, rtol)
    np.testing.assert_allclose(s.theta_star, THETA_STAR, rtol, atol)
    np.testing.assert_allclose(s.zeta, 10 * INV_LENGTH, rtol, atol)

    given[speed_of(solve)] = given[speed_of(solve)] * np.array([np.nan, -1, np.inf, 1, 1, 1], dtype)
    spoilt = solve(DYER, **given)
    assert statuses(spoilt) == ["MISSING", "INVALID", "INVALID", "OK", "OK", "OK"]
    np.testing.assert_array_equal(spoilt.ustar, [np.nan] * 3 + list(s.ustar[3:]))


@each_solver
@pytest.mark.long
def test_gradients_beside_a_missing_point(solve):
    given = {name: x[[0, 1, 4, 5]] if np.ndim(x) else x for name, x in PROBLEMS[solve].items()}
    given[speed_of(solve)][2] = np.nan
    assert_jacobian(lambda pair: solve(pair[0], **pair[1]), (DYER, given), step=1e-6)


def test_cooling_ends_at_its_limit():
    given = {"wind": np.array([5, 5, 5, 0, 0, 0.0]), "theta": 290.0, "z": 10.0, "z0m": 0.1}
    limit = jaxsl.cooling_limit(DYER, **given)
    np.testing.assert_allclose(limit, [-0.083437] * 3 + [0] * 3, atol=1e-6)
    wtheta = np.array([-0.05, limit[0] * (1 - 1e-7), limit[0] * (1 + 1e-7), -0.01, 0.1, 0])
    s = jaxsl.solve_prescribed_flux(DYER, wtheta=wtheta, d=0.0, **given)
    assert statuses(s) == ["OK", "OK", *["NO_SOLUTION"] * 3, "OK"]
    np.testing.assert_allclose([s.zeta[0], s.ustar[0]], [0.118266, 0.385313], atol=1e-6)
    np.testing.assert_allclose(s.zeta[1], np.log(100) / (2 * 5 * 0.99), 1e-3)


def test_cooling_limit_of_a_long_tail_and_its_gradient():
    def flux(zeta):
        psi = lambda x: -50 * (np.cbrt(1 + 0.3 * x) - 1)  # noqa: E731
        ustar = 0.4 * 5 / (np.log(100) - psi(zeta) + psi(zeta / 100))
        return -zeta * ustar**3 * 290 / (0.4 * 9.81 * 10)

    given = {"wind": np.array([5, np.nan]), "theta": 290.0, "z": 10.0, "z0m": 0.1, "d": 0.0}
    arguments = jaxsl.closure("gryanik2020"), given
    limit = assert_jacobian(lambda pair: jaxsl.cooling_limit(pair[0], **pair[1]), arguments)
    np.testing.assert_allclose(limit, [minimize_scalar(flux, bounds=(0, 5)).fun, np.nan], 1e-8)


def test_prescribed_heating_in_a_calm_needs_gusts():
    s = jaxsl.solve_prescribed_flux(
        DYER, wind=0, theta=300, wtheta=0.2, z=10, z0m=0.1, gustiness=jaxsl.Gustiness()
    )
    speed = s.ustar / 0.4 * dyer_layer(10, 0.1, float(s.inv_obukhov_length))
    np.testing.assert_allclose([speed, s.wtheta], [gust(9.81 * 0.2 / 300), 0.2], 1e-9)


def test_no_turbulence_given_is_decoupled_or_has_no_solution():
    given = PROBLEMS[jaxsl.solve_prescribed_ustar] | {"ustar": 0 * USTAR}
    expected = ["NO_SOLUTION"] * 3 + ["OK", "DECOUPLED", "DECOUPLED"]
    assert statuses(jaxsl.solve_prescribed_ustar(DYER, **given)) == expected
    given = PROBLEMS[jaxsl.solve_prescribed_length] | {"inv_obukhov_length": USTAR + np.inf}
    assert statuses(jaxsl.solve_prescribed_length(DYER, **given)) == ["DECOUPLED"] * 6


def test_louis_follows_its_formulas():
    surface = np.array([296.0, 288.0, 270.0, np.nan])
    given = {"wind": 3.0, "theta": 290.0, "theta_surface": surface, "z": 10.0, "z0m": 0.1}
    given |= {"z0h": 0.01, "d": 0.0, "slope": 5.0, "convection": 5.0, "tail": 5.0, "kappa": 0.4}
    s = assert_jacobian(lambda given: jaxsl.solve_louis(**given), given)
    assert statuses(s) == ["OK", "OK", "OK", "MISSING"]

    ri, neutral = 9.81 * 10 * (290 - surface) / (290 * 9), (0.4 / np.log(100)) ** 2
    damping, root = 1 + 75 * neutral * np.sqrt(101 * abs(ri)), np.sqrt(1 + 5 * abs(ri))
    f_m = np.where(ri < 0, 1 - 10 * ri / damping, 1 / (1 + 10 * ri / root))
    f_h = np.where(ri < 0, 1 - 15 * ri / damping, 1 / (1 + 15 * ri * root))
    np.testing.assert_allclose(s.ustar**2, neutral * f_m * 9, 1e-12)
    np.testing.assert_allclose(s.wtheta, neutral / 1.5 * f_h * 3 * (surface - 290), 1e-12)
    np.testing.assert_allclose(s.zeta, 0.4 * 98.1 * s.theta_star / (290 * s.ustar**2), 1e-12)
    single = jax.eval_shape(jaxsl.solve_louis, **given | {"theta_surface": np.float32(surface)})
    assert single.ustar.dtype == np.float32
