"""Fluxes from profiles whose scales are known."""

import jax
import numpy as np
import pytest

import jaxsl
from bench.towers import HEIGHTS, TRUTH, clean_tower, psi_h, psi_m
from jaxsl import Status

TRUE = jaxsl.closure("dyer1974", **{k: v for k, v in TRUTH.items() if k not in ("z0m", "ri_cr")})
TOWER = clean_tower(120)


def test_exact_profiles_give_their_fluxes_whatever_the_precision_setting():
    with jax.enable_x64(False):
        found = jaxsl.retrieve(TRUE, TOWER.without_fluxes(), z0m=0.03)
        top_wind, top_theta = found.wind_at(16), found.theta_at([16])
    assert (found.status == Status.OK).all()
    np.testing.assert_allclose(found.ustar, TOWER.ustar[:, 0], 1e-6)
    np.testing.assert_allclose(found.wtheta, TOWER.wtheta[:, 0], 1e-5)
    np.testing.assert_allclose(top_wind, TOWER.wind[:, -1], 1e-6)
    np.testing.assert_allclose(top_theta, TOWER.theta[:, -1:], 1e-8)
    assert found.skill(TOWER)["ustar"].rms_error < 1e-6


def test_bad_records_get_a_status_and_change_no_other():
    wind, theta = TOWER.wind.copy(), TOWER.theta.copy()
    wind[0], theta[1, 1:], theta[2], wind[3, 0] = np.nan, np.nan, 15.0, -1.0
    wind[4, 1:] = np.nan
    found = jaxsl.retrieve(TRUE, TOWER.without_fluxes().replace(wind=wind, theta=theta), z0m=0.03)
    statuses = ["MISSING", "MISSING", "INVALID", "INVALID", "OK"]
    assert list(found.to_pandas().status[:5]) == statuses and np.isnan(found.ustar[:4]).all()
    np.testing.assert_allclose(found.ustar[4:], TOWER.ustar[4:, 0], 1e-5)


def test_standard_errors_match_the_scatter():
    random = np.random.default_rng(1)
    obs = TOWER.without_fluxes().replace(
        wind=TOWER.wind + 0.05 * random.standard_normal(TOWER.wind.shape),
        theta=TOWER.theta + 0.02 * random.standard_normal(TOWER.theta.shape),
    )
    errors = jaxsl.Errors(wind=0.05, theta=0.02)
    found = jaxsl.retrieve(TRUE, obs, z0m=0.03, errors=errors, loss="least_squares")
    for name in ("ustar", "wtheta"):
        scores = (getattr(found, name) - getattr(TOWER, name)[:, 0]) / found.stderr[name]
        assert 0.8 < scores.std() < 1.2, name


def test_humidity_enters_buoyancy_at_heights_that_change_by_record():
    """Sensible heat goes down in the first record, yet evaporation makes it unstable."""
    z = HEIGHTS * np.array([[1.0], [1.3]])
    ustar, theta_star, q_star = 0.25, np.array([[0.02], [0.1]]), -4e-4
    virtual = theta_star + 0.61 * 300 * q_star / (1 + 0.61 * 0.015)
    inv_length = 0.4 * 9.81 * virtual / (300 * ustar**2)
    heat = np.log(z) - psi_h(z * inv_length, 12, 7)
    heat = (heat - heat.mean(axis=1, keepdims=True)) / 0.4
    momentum = np.log(z / 0.03) - psi_m(z * inv_length, 19, 6) + psi_m(0.03 * inv_length, 19, 6)
    obs = jaxsl.Profiles(
        z_wind=z,
        wind=ustar / 0.4 * momentum,
        z_theta=z,
        theta=300 + theta_star * heat,
        z_q=z,
        q=0.015 + q_star * heat,
    )
    found = jaxsl.retrieve(TRUE, obs, z0m=0.03)
    assert found.wtheta[0] < 0 and found.zeta[0] < 0
    np.testing.assert_allclose(found.wq, -ustar * q_star, 2e-3)
    np.testing.assert_allclose(found.inv_obukhov_length, inv_length[:, 0], 0.01)


@pytest.mark.long
@pytest.mark.float64
def test_gradients_agree_with_finite_differences():
    obs = TOWER.without_fluxes()

    def total(x):
        found = jaxsl.retrieve(TRUE.replace(beta_m=x[0], gamma_h=x[1]), obs, z0m=x[2])
        return (found.ustar + found.wtheta).sum()

    x = np.array([5.5, 14.0, 0.033])
    expected = [(total(x + h) - total(x - h)) / (2 * h.sum()) for h in np.diag(1e-3 * x)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(x), expected, 2e-3)


def test_what_is_lacking_is_named():
    with pytest.raises(jaxsl.InputError, match="give z0m"):
        jaxsl.retrieve(TRUE, TOWER)
    with pytest.raises(jaxsl.InputError, match="one height for each column"):
        jaxsl.Profiles(z_wind=[2, 4, 8], wind=[[1.0, 2.0]])
