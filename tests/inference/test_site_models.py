"""Fits with a roughness sublayer or a roughness model, and the naming of sensors."""

import numpy as np
import pytest
from scipy import integrate

import jaxsl
from bench.towers import HEIGHTS, TRUTH, clean_tower, noisy_tower

TRUE_DYER = jaxsl.closure("dyer1974", **{name: TRUTH[name] for name in list(TRUTH)[:4]})


@pytest.mark.exhaustive
def test_a_sublayer_is_fitted():
    obs, depth = clean_tower(60, zeta=(0.01, 0.8)), 7.0
    theta_star = -obs.wtheta / obs.ustar
    inv_length = 0.4 * 9.81 * theta_star / (obs.theta.mean(axis=1, keepdims=True) * obs.ustar**2)

    def deficit(beta):
        """Garratt's factor halves the gradients at the ground."""

        def lost(z):
            return (1 + beta * z * inv_length[:, 0]) * (1 - 2 ** (z / depth - 1)) / z

        return np.transpose([integrate.quad_vec(lost, min(z, depth), depth)[0] for z in HEIGHTS])

    heat = deficit(TRUTH["beta_h"])
    obs = obs.replace(
        wind=obs.wind + obs.ustar / 0.4 * deficit(TRUTH["beta_m"]),
        theta=obs.theta + theta_star / 0.4 * (heat - heat.mean(axis=1, keepdims=True)),
    )
    sublayer = jaxsl.roughness.Sublayer(5.0)
    found = jaxsl.fit(TRUE_DYER, obs, ["depth"], sublayer=sublayer, nuisance=False)
    assert (found.site.sublayer.depth, found.site.z0m) == pytest.approx((depth, 0.03), 1e-3)


@pytest.mark.long
def test_a_roughness_model_is_fitted_and_saved(tmp_path):
    obs = clean_tower(60, z0m=0.018 * clean_tower(60).ustar ** 2 / 9.81)
    model = jaxsl.roughness.Charnock(smooth=0.0)
    found = jaxsl.fit(TRUE_DYER, obs, ["charnock"], model)
    assert found.parameters["charnock"].value == pytest.approx(0.018, 2e-3)
    jaxsl.save(found, tmp_path / "fit.json")
    again = jaxsl.retrieve(jaxsl.load(tmp_path), obs.without_fluxes())
    np.testing.assert_allclose(again.ustar, obs.ustar[:, 0], 1e-3)


@pytest.mark.exhaustive
def test_sensors_are_told_apart_by_variable_and_not_by_case():
    obs, levels = noisy_tower(), ["A", "B", "C", "D"]
    expected = jaxsl.fit(TRUE_DYER, obs)
    shared = obs.replace(sensors={"wind": levels, "theta": levels})
    found = jaxsl.fit(TRUE_DYER, shared)
    assert found.closure.constants == pytest.approx(expected.closure.constants)
    assert found.site.offsets["theta:A"] == pytest.approx(expected.site.offsets["theta_2m"])

    lower = obs.replace(sensors={"wind": levels, "theta": [name.lower() for name in levels]})
    np.testing.assert_allclose(
        jaxsl.retrieve(found, lower).wtheta, jaxsl.retrieve(found, shared).wtheta
    )
    with pytest.warns(UserWarning, match="stay uncorrected"):
        jaxsl.retrieve(found, obs)


@pytest.mark.long
def test_numpy_integers_count_sectors():
    obs = clean_tower().replace(wind_direction=np.linspace(0, 359, 240))
    assert jaxsl.fit(TRUE_DYER, obs, (), sectors=np.int64(2)).site.sector_edges == (90, 270)
