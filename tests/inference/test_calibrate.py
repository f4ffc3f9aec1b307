"""`calibrate` and `log_density` as JAX functions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsl
from bench.towers import HEIGHTS, TRUTH, noisy_tower
from jaxsl.inference.model._vector import Search
from jaxsl.inference.solve._optimisers import newton_step
from jaxsl.inference.solve._problem import Problem

DYER = jaxsl.closure("dyer1974")
ALL = jaxsl.Screen(min_wind=0, min_ustar=0)


@pytest.fixture(scope="module")
def result():
    obs = noisy_tower(120)
    gaps = np.where(np.arange(obs.wind.size).reshape(obs.wind.shape) % 37 == 36, np.nan, 0)
    return jaxsl.fit(DYER, obs.replace(wind=obs.wind + gaps), screen=ALL)


def test_calibrate_is_the_core_of_fit(result):
    found = jaxsl.calibrate(DYER, result.observations)
    assert found.converged and found.closure.constants == pytest.approx(result.closure.constants)
    assert (found.z0m, found.d) == pytest.approx((result.site.z0m, result.site.d), abs=1e-8)


def test_the_short_cuts_of_a_large_fit_reach_the_same_minimum(result, monkeypatch):
    monkeypatch.setattr(Problem, "is_large", True)
    found = jaxsl.calibrate(DYER, result.observations)
    assert found.converged
    for name in ("gamma_m", "gamma_h", "beta_m", "beta_h"):
        expected = result.parameters[name]
        assert abs(found.closure.constants[name] - expected.value) < expected.stderr / 3
    # JAX keeps this trace, so it has a number of records that no other test uses.
    traced = jax.eval_shape(lambda obs: jaxsl.calibrate(DYER, obs).z0m, result.observations[:101])
    assert traced.shape == ()


@pytest.mark.parametrize("seed", range(5))
def test_a_newton_step_is_the_least_within_the_bounds(seed):
    random = np.random.default_rng(seed)
    design, goal = random.normal(size=(12, 6)) * 30, random.normal(size=12) * 30
    lower, upper = random.uniform(-0.3, 0, 6), random.uniform(0, 0.3, 6)
    search = Search(**dict.fromkeys(Search._fields) | {"lower": lower, "upper": upper})
    step, fall = newton_step(np.zeros(6), -goal @ design, design.T @ design, search)
    expected = optimize.lsq_linear(design, goal, (lower, upper), "bvls")
    assert expected.active_mask.any()
    np.testing.assert_allclose(step, expected.x, atol=1e-6)
    assert fall == pytest.approx(goal @ goal / 2 - expected.cost, 1e-6)


def test_weights_count_records(result):
    obs, options = result.observations, {"errors": jaxsl.Errors(), "nuisance": False}
    options["loss"] = "least_squares"  # Each record then has one minimum, whatever the start.
    counts = np.arange(len(obs)) % 3
    weighted = jaxsl.calibrate(DYER, obs, weights=counts, **options)
    repeated = jaxsl.calibrate(DYER, obs[np.repeat(np.arange(len(obs)), counts)], **options)
    assert weighted.closure.constants == pytest.approx(repeated.closure.constants, 1e-3)


def test_impossible_values_are_counted_and_wrong_units_refused(result):
    obs = result.observations
    is_code = np.arange(obs.wind.size).reshape(obs.wind.shape) == 5
    coded, blank = (
        jaxsl.calibrate(DYER, obs.replace(wind=np.where(is_code, code, obs.wind)))
        for code in (-9999, np.nan)
    )
    assert (coded.n_impossible, blank.n_impossible, coded.z0m) == (1, 0, blank.z0m)
    with pytest.raises(jaxsl.InputError, match="check the units"):
        jaxsl.calibrate(DYER, obs.replace(theta=obs.theta - 273.15))


@pytest.mark.long
def test_vmap_in_float32_equals_the_loop():
    towers = [noisy_tower(120, seed) for seed in range(2)]
    towers.append(towers[0].replace(theta=towers[0].theta - 273.15))
    with jax.enable_x64(False):
        batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *towers)
        found = jax.vmap(lambda obs: jaxsl.calibrate(DYER, obs, nuisance=False))(batch)
    assert found.z0m.dtype == np.float32 and found.converged.tolist() == [True, True, False]
    assert np.isnan(found.z0m[2])
    for number, obs in enumerate(towers[:2]):
        for name, value in jaxsl.calibrate(DYER, obs, nuisance=False).closure.constants.items():
            assert found.closure.constants[name][number] == pytest.approx(value, 0.01)


@pytest.mark.long
@pytest.mark.float64
def test_gradients_in_heights_and_readings_match_differences(result):
    # Differences need a tower with no spikes, whose records do not switch between minima.
    obs = noisy_tower(120, outliers=0)
    obs = obs.replace(wind=np.where(np.isnan(result.observations.wind), np.nan, obs.wind))

    def ri_cr(changes, obs):
        mean = obs.theta.mean(axis=1, keepdims=True)
        theta = obs.theta + changes[4] * (obs.theta - mean)
        moved = obs.replace(z_wind=HEIGHTS + changes[:4], theta=theta)
        return jaxsl.calibrate(DYER, moved).closure.ri_cr

    steps = 2e-3 * np.diag([*HEIGHTS, 1])
    differences = [float(ri_cr(h, obs) - ri_cr(-h, obs)) / (2 * h.sum()) for h in steps]
    expected = float(ri_cr(np.zeros(5), obs))
    value, slopes = jax.jit(jax.value_and_grad(ri_cr))(np.zeros(5), obs)
    assert float(value) == pytest.approx(expected, 1e-6)
    # The third height has almost no effect, so its slope is judged on the scale of the others.
    scale = np.abs(differences)[[0, 1, 0, 3, 4]]
    np.testing.assert_array_less(np.abs(slopes - np.array(differences)), 0.01 * scale)


@pytest.mark.float64
@pytest.mark.exhaustive
def test_the_density_and_the_loss_are_smooth():
    result = jaxsl.fit(DYER, jaxsl.datasets.prairie_grass())
    own = result._minimum
    betas = result.parameters["beta_m"].value * np.linspace(0.85, 1.15, 151)

    def smooth_values(function):
        def along(beta):
            return function(result.closure.replace(beta_m=beta))

        both = jax.jit(lambda beta: jax.jvp(along, (beta,), (1.0,)))
        values, slopes = np.transpose([both(beta) for beta in betas])
        assert (
            np.abs(np.diff(values) - (slopes[1:] + slopes[:-1]) / 2 * np.diff(betas)).max() < 0.02
        )
        return values, both(-betas[0])[0]

    values, impossible = smooth_values(jaxsl.log_density(result))
    assert values.argmax() == 75 and impossible == -np.inf
    # This is the site at which Dyer's closure fits the nights best, as in the density.
    site = result.site._fitted(
        own.problem.model_at(own.point.vector), result.observations, np.zeros(70, int)
    )
    loss = jaxsl.neural.Loss(result.observations, dataclasses.replace(result, site=site))
    smooth_values(lambda closure: loss.costs(closure).sum())


@pytest.mark.exhaustive
def test_a_calm_night_stays_at_its_minimum_far_out_in_the_posterior():
    result = jaxsl.fit(DYER, jaxsl.datasets.prairie_grass(), cluster="none")
    density, best = jaxsl.log_density(result), result.parameters

    def at(share):
        # This is 3.5 standard errors along the valley in which gamma_m trades against z0m.
        logs = {"gamma_m": -1.01, "gamma_h": -0.2, "z0m": -0.5}
        moved = {name: best[name].value * np.exp(share * x) for name, x in logs.items()}
        site = {"z0m": moved.pop("z0m"), "displacement": best["displacement"].value + 0.009 * share}
        return density(result.closure.replace(**moved), **site)

    curvature = np.diff([at(share) for share in np.linspace(0, 1, 21)], 2)
    assert np.abs(curvature).max() < 0.2


def test_a_density_needs_its_records_and_its_form(result, tmp_path):
    with pytest.raises(jaxsl.InputError, match="not of the fit's form"):
        jaxsl.log_density(result)("grachev2007")
    jaxsl.save(result, tmp_path / "fit.json")
    with pytest.raises(jaxsl.InputError, match="fit again"):
        jaxsl.log_density(jaxsl.load(tmp_path))


def test_two_sites_keep_their_roughness_and_share_the_closure(tmp_path):
    sites = {"ice": noisy_tower(240, 1, z0m=0.001), "crop": noisy_tower(360, 2, z0m=0.2)}
    result = jaxsl.fit(DYER, sites)
    truth = {k: v for k, v in TRUTH.items() if k != "z0m"} | {"ice.z0m": 0.001, "crop.z0m": 0.2}
    for name, true in truth.items():
        found = result.parameters[name]
        assert abs(found.value - true) < 3 * found.stderr < true, name
    assert result.parameters["ri_cr"].stderr < result.own_constants["ice"]["ri_cr"].stderr
    assert "sites_disagree" not in {finding.kind for finding in result.findings}

    jaxsl.save(result, tmp_path / "fit.json")
    loaded = jaxsl.load(tmp_path)
    assert loaded.own_constants == result.own_constants
    assert loaded.sites["crop"].site == result.sites["crop"].site
    with pytest.raises(jaxsl.InputError, match="choose one"):
        jaxsl.retrieve(loaded, sites["ice"])


def test_sites_that_disagree_are_reported():
    other = noisy_tower(360, 2)
    # Halving both the heat flux and the gradient halves z/L, which doubles the constants.
    mean = other.theta.mean(axis=1, keepdims=True)
    other = other.replace(theta=mean + (other.theta - mean) / 2, wtheta=other.wtheta / 2)
    result = jaxsl.fit(DYER, {"a": noisy_tower(240, 1), "b": other})
    assert result.verdict != "sound" and "sites_disagree" in {f.kind for f in result.findings}
