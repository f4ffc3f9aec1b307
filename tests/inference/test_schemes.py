"""Learned roughness, training on fluxes and ranking by flux error, on records made in NumPy."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from inference.towers import psi, tower

import jaxsl
from jaxsl import InputError, neural

pytestmark = pytest.mark.usefixtures("compile_module_quickly")

FEATURES = {"snow": (0.0, 1.0), "idle": (5.0, 2.0)}
SAMPLE = Path(__file__).parent / "scheme-2.json"
BRIEF = neural.Training(steps=400, check_every=50)


def hidden(snow, z0m=0.01):
    return z0m * np.exp(1.2 * np.tanh(snow)), 0.1 * z0m * np.exp(-0.8 * snow)


def records(count=600, seed=0, z0m=0.01, noise=1.0, varies=1.0, humidity=0.0):
    """Thirty days at 10 m under Dyer's functions, over a roughness that follows `snow`."""
    random = np.random.default_rng(seed)
    ustar, zeta = random.uniform(0.15, 0.6, count), random.uniform(-0.5, 0.4, count)
    features = random.uniform(-1.7, 1.7, (count, 2)) * [1, 2] + [0, 5]
    lengths = hidden(varies * features[:, 0], z0m)

    def integral(row):
        def dyer(x):
            return np.where(x < 0, psi(x)[row], -5 * x)

        return np.log(10 / lengths[row]) - dyer(zeta) + dyer(zeta * lengths[row] / 10)

    q_star = -humidity * random.uniform(0, 0.02, count)
    theta_star = 280 * (zeta * ustar**2 / (0.4 * 9.81 * 10) - 0.61 * q_star / (1 + 0.61 * humidity))
    moist = {"z_q": 10, "q": np.full((count, 1), humidity), "wq": -ustar * q_star}
    return jaxsl.Profiles(
        z_wind=10,
        wind=(ustar / 0.4 * integral(0))[:, None],
        z_theta=10,
        theta=np.full((count, 1), 280.0),
        theta_surface=280 - theta_star / 0.4 * integral(1),
        ustar=random.normal(ustar, noise * 0.01),
        wtheta=random.normal(-ustar * theta_star, noise * 0.004),
        features=features,
        time=np.datetime64("2020-01-01T12:00")
        + (np.arange(count) * 43200 // count).astype("m8[m]"),
        **(moist | {"q_surface": humidity - q_star / 0.4 * integral(1)} if humidity else {}),
    )


OBS = records()
SCHEME = neural.Scheme("dyer1974", neural.Roughness(FEATURES, width=6))


def rms(fluxes, obs, name="ustar"):
    return np.sqrt(np.mean((fluxes[name] - getattr(obs, name)[:, 0]) ** 2))


@pytest.fixture(scope="module")
def trained(compile_module_quickly):
    return neural.train(SCHEME, OBS, free=(), training=BRIEF)


def test_constant_lengths_and_the_closures_constants_come_back():
    start = jaxsl.closure("dyer1974", beta_m=3.0, gamma_h=25.0)
    found = neural.train(start, records(noise=1e-3, varies=0))
    truth = jaxsl.closure("dyer1974").constants | {"z0m": 0.01, "z0h": 0.001}
    assert found.scheme.constants == pytest.approx(truth, rel=2e-3)
    assert found.converged and found.training is None and found.warnings == ()


def test_what_the_fluxes_cannot_tell_is_named():
    found = neural.train("dyer1974", OBS[OBS.theta_surface[:, 0] < 280])
    assert "cannot tell gamma_m, gamma_h" in found.warnings[0]


def test_a_hidden_roughness_is_recovered_and_the_closure_is_held(trained):
    snow = np.linspace(-1.5, 1.5, 7)
    z0m, z0h = trained.scheme.roughness.lengths({"snow": snow, "idle": 5.0})
    np.testing.assert_allclose(z0m, hidden(snow)[0], rtol=0.1)
    np.testing.assert_allclose(z0h, hidden(snow)[1], rtol=0.2)
    assert trained.scheme.closure.constants == jaxsl.closure("dyer1974").constants
    assert trained.skill["ustar"].rms_error == pytest.approx(0.01, rel=0.1)


def test_it_predicts_another_site_from_that_sites_z0m(trained):
    other = records(seed=1, z0m=0.1, noise=0).without_fluxes()
    known = other.replace(z0m=10 * trained.scheme.roughness.z0m)
    truth = records(seed=1, z0m=0.1, noise=0)
    assert rms(trained.scheme.predict(known), truth) < 0.005
    assert rms(trained.scheme.predict(other), truth) > 0.05


def test_a_record_with_a_bad_input_gets_no_flux(trained):
    wind = OBS.wind[:3] * [[1], [-1], [np.nan]]
    fluxes = trained.scheme.predict(OBS[:3].replace(wind=wind))
    assert np.isnan(fluxes["ustar"]).tolist() == [False, True, True]
    assert np.isnan(fluxes["wq"]).all()


@pytest.mark.long
def test_humidity_and_towers_without_a_surface_give_their_own_fluxes():
    moist = records(40, noise=0, varies=0, humidity=0.005)
    fluxes = neural.Scheme("dyer1974", neural.Roughness(z0m=0.01, z0h=0.001)).predict(moist)
    for name in ("ustar", "wtheta", "wq"):
        np.testing.assert_allclose(fluxes[name], getattr(moist, name)[:, 0], rtol=1e-4)
    mast = tower(40, noise=0)
    mast = mast[mast.wtheta[:, 0] > 0]
    fluxes = neural.Scheme("dyer1974", neural.Roughness(z0m=0.03)).predict(mast)
    np.testing.assert_allclose(fluxes["wtheta"], mast.wtheta[:, 0], rtol=0.01)


def test_the_lengths_keep_the_precision_and_have_the_right_gradient(trained, dtype):
    def z0m(snow):
        return trained.scheme.roughness.lengths({"snow": snow, "idle": 5.0})[0]

    assert z0m(np.ones(1, dtype)).dtype == dtype
    with jax.enable_x64(True):
        slope = float(z0m(0.3001) - z0m(0.2999)) / 2e-4
    assert jax.grad(z0m)(dtype(0.3)) == pytest.approx(slope, rel=1e-4)
    assert z0m(np.nan) == z0m(0.0)


def test_the_lengths_stay_positive_and_bounded_for_any_weights():
    wild = eqx.tree_at(lambda x: x.network.readout, SCHEME.roughness, replace_fn=lambda x: x + 1e9)
    factors = np.array(wild.lengths(np.random.default_rng(0).normal(0, 1e3, (50, 2)))) / 1e-3
    assert np.abs(np.log(factors)).max() == pytest.approx(7)


def test_held_out_records_do_not_move_the_weights():
    held_out = np.arange(600) >= 450
    training = neural.Training(steps=20, validation=held_out)
    spoiled = OBS.replace(ustar=np.where(held_out[:, None], 1.01, 1) * OBS.ustar)
    first, second = (
        neural.train(SCHEME, obs.replace(z0m=0.01), training=training) for obs in (OBS, spoiled)
    )
    assert first.scheme._is_trained and first.scheme.roughness.z0m == pytest.approx(0.01)
    jax.tree.map(np.testing.assert_array_equal, first.scheme, second.scheme)


@pytest.fixture(scope="module")
def comparison(compile_module_quickly):
    entries = {"preset": "dyer1974", "learned": SCHEME, "plain": neural.FluxNetwork(8, 1)}
    return jaxsl.compare(OBS, entries, score="ustar", cluster=3, folds=2, training=BRIEF)


def test_compare_ranks_by_the_held_out_error_of_a_flux(comparison):
    rows = [(rank.name, rank.refitted) for rank in comparison.ranking]
    assert rows[:2] == [("learned", True), ("plain", True)] and len(rows) == 4
    assert (
        list(comparison.controls) == ["learned"] and comparison.controls["learned"].interval[0] > 0
    )
    assert comparison.ranking[0].cost == pytest.approx(0.01, rel=0.15)
    assert comparison.ranking[2].interval[0] > 0
    assert comparison.held_out == "10 3-day blocks in 2 folds"
    assert comparison.by_flux["wtheta"][0].cost == pytest.approx(0.004, rel=0.25)
    assert "ustar" in jaxsl.plot.ranking(comparison).axes[0].get_xlabel()


def test_the_interval_is_the_jackknifes(trained):
    fresh = records(seed=2)
    other = eqx.tree_at(lambda x: x.roughness.z0m, trained.scheme, replace_fn=lambda x: 1.2 * x)
    entries = {"a": trained.scheme, "b": other}
    found = jaxsl.compare(fresh, entries, score="ustar", refit=False)
    errors = np.array([x.predict(fresh)["ustar"] - fresh.ustar[:, 0] for x in entries.values()])
    days = (errors**2).reshape(2, 30, 20).mean(axis=2)
    without_each = np.diff(np.sqrt((days.sum(axis=1, keepdims=True) - days) / 29), axis=0)
    assert [rank.cost for rank in found.ranking] == pytest.approx(np.sqrt(days.mean(axis=1)))
    assert found.ranking[1].stderr == pytest.approx(np.sqrt(29 * without_each.var()), rel=0.03)
    assert "flatters" in found.warnings[0]


def test_a_held_out_site_lends_nothing_to_its_own_prediction():
    lengths = {"ice": 0.001, "crop": 0.1}
    sites = {name: records(200, z0m=z0m, varies=0) for name, z0m in lengths.items()}
    blind, told = (
        jaxsl.compare(sites, ["dyer1974"], score="ustar", cluster="site", refit=False, z0m=z0m)
        for z0m in (None, lengths)
    )
    assert told.ranking[0].cost == pytest.approx(0.01, rel=0.1) and blind.ranking[0].cost > 0.2
    assert "share one" in blind.warnings[0] and "fewer than 5 sites" in told.warnings[0]


def test_the_command_ranks_by_a_flux_and_will_not_drop_a_roughness(run_cli, tmp_path, trained):
    columns = {"time": OBS.time, "wind_10m": OBS.wind, "theta_10m": OBS.theta}
    columns |= {"theta_surface": OBS.theta_surface, "ustar": OBS.ustar, "wtheta": OBS.wtheta}
    pd.DataFrame({k: v.ravel() for k, v in columns.items()}).to_csv(tmp_path / "a.csv", index=False)
    options = "--closure", "dyer1974", "--folds", 2, "--score", "wtheta", "--json"
    status, output, error = run_cli("compare", tmp_path / "a.csv", *options)
    assert status == 0 and "RMS error of wtheta, K m/s" in error and "critical" not in error, error
    assert list(json.loads(output)["by_flux"]) == ["ustar", "wtheta"]
    status, _, error = run_cli("column", "gabls1", "--closure", SAMPLE)
    assert status == 1 and "together with its roughness" in error


def test_a_saved_scheme_comes_back_whole_and_damage_is_noticed(trained, tmp_path):
    jaxsl.save(trained, path := tmp_path / "scheme.json")
    jax.tree.map(np.testing.assert_array_equal, jaxsl.load(path), trained.scheme)
    document = json.loads(path.read_text())
    document["roughness"]["z0h"] *= 2
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="checksum"):
        jaxsl.load(path)


@pytest.mark.float64
def test_the_stored_sample_still_gives_its_lengths():
    stored = json.loads(SAMPLE.read_text())["roughness"]
    matrix, bias, readout = map(np.array, stored["arrays"])
    raw = readout @ np.append(np.tanh(matrix @ [0.5, -1] + bias), 1)
    expected = np.exp(7 * np.tanh(raw / 7)) * [stored["z0m"], stored["z0h"]]
    np.testing.assert_allclose(jaxsl.load(SAMPLE).roughness.lengths([0.5, 3]), expected, rtol=1e-12)


def slopes(params, inputs):
    return jnp.tanh(params["gain"] * inputs)


@pytest.mark.exhaustive
def test_an_ensemble_of_ones_own_network_under_a_line_search(tmp_path):
    own = neural.Scheme(
        "dyer1974", neural.Roughness(FEATURES, network=slopes, params={"gain": 0.5})
    )
    training = neural.Training(
        steps=30, batch_size=600, check_every=5, members=2, optimizer=optax.lbfgs()
    )
    found = neural.train(own, OBS, free=(), training=training)
    assert found.skill["ustar"].rms_error < 0.012 and found.training.best_step.shape == (2,)
    jaxsl.save(found, path := tmp_path / "own.json")
    with pytest.raises(InputError, match="like=scheme"):
        jaxsl.load(path)
    jax.tree.map(np.testing.assert_array_equal, jaxsl.load(path, like=own), found.scheme)
    assert "jaxsl_roughness(" in jaxsl.export(found, tmp_path / "own.c").read_text()


NEUTRAL = neural.closure(learn="stable", features=FEATURES, neutral=True, width=4, depth=1)


def moved(closure):
    return eqx.tree_at(
        lambda x: x.stable.readout, closure, replace_fn=lambda x: x.at[2].add(9).at[3].add(-9)
    )


def test_features_change_the_neutral_values_only_if_asked(tmp_path):
    closure, features = moved(NEUTRAL), jnp.array([1.0, 4.0])
    own = closure.with_features(features)
    assert abs(own.kappa / 0.4 - 1) > 0.02
    # The two rows are opposite, so phi_h(0) falls by the factor by which phi_m(0) rises.
    assert own.prandtl == pytest.approx(float(own.kappa / 0.4) ** 2)
    assert own.with_features(features).kappa == pytest.approx(float(own.kappa))
    assert own.with_features(jnp.array([np.nan, 5.0])).kappa == pytest.approx(0.4)
    assert neural.closure(features=FEATURES).with_features(features).kappa == 0.4
    jaxsl.save(closure, tmp_path / "neutral.json")
    assert jaxsl.load(tmp_path / "neutral.json").with_features(features).kappa == own.kappa


@pytest.mark.exhaustive
def test_roughness_and_a_neutral_phi_train_together():
    # Every flux and profile is as if kappa were 0.4/factor, where the factor follows a feature.
    factor = np.exp(0.05 * (OBS.features[:, 1:] - 5))
    obs = OBS.replace(
        wind=factor * OBS.wind, theta_surface=280 + factor * (OBS.theta_surface - 280)
    )
    # At one height z0m could mimic kappa, so the roughness is shown the first feature alone.
    roughness = neural.Roughness(FEATURES, network=lambda x: jnp.array([x[0], jnp.tanh(x[0])]))
    scheme = neural.Scheme(NEUTRAL, roughness)
    found = neural.train(scheme, obs, training=BRIEF)
    assert found.skill["ustar"].rms_error < 0.012
    kappa = found.scheme.closure.with_features(jnp.array([0.0, 7.0])).kappa
    assert kappa == pytest.approx(0.4 * np.exp(-0.1), rel=0.02)
    inputs = {"wind": obs.wind[:4], "theta": 280, "theta_surface": obs.theta_surface[:4], "z": 10}
    solved = found.scheme.solve(jaxsl.solve_bulk, features=obs.features[:4, None], **inputs)
    np.testing.assert_allclose(solved.ustar, obs.ustar[:4], atol=0.03)


@pytest.mark.long
def test_the_record_solver_sees_the_neutral_values_too():
    closure, features = moved(NEUTRAL), np.array([1.0, 4.0])
    own, obs = closure.with_features(features), tower(8)
    plain = jaxsl.closure("dyer1974", kappa=float(own.kappa), prandtl=float(own.prandtl))
    loss = neural.Loss(obs.replace(features=np.tile(features, (8, 1))), z0m=0.03)
    np.testing.assert_allclose(
        loss.costs(closure), neural.Loss(obs, z0m=0.03).costs(plain), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: neural.Roughness(z0m=0), "positive lengths"),
        (lambda: neural.Roughness(network=slopes), "give features"),
        (lambda: neural.closure(neutral=True), "only features"),
        (lambda: SCHEME.roughness.lengths(), r"\(snow, idle\), and none were given"),
        (lambda: SCHEME.roughness.lengths({"snow": 1}), "gives snow, but the network takes"),
        (lambda: neural.Scheme(NEUTRAL, neural.Roughness({"a": (0, 1)})), "same features"),
        (lambda: neural.train(SCHEME, OBS.replace(features=None)), "observations have 0"),
        (lambda: neural.train(SCHEME, OBS.without_fluxes()), "600 records: no measured flux"),
        (lambda: neural.train(SCHEME, OBS, free=["beta"]), "no constant 'beta'"),
        (lambda: neural.train(SCHEME, OBS, training=neural.Training(checkpoint="a")), "checkpoint"),
        (lambda: neural.FluxNetwork().predict(OBS), "not been trained"),
        (lambda: jaxsl.fit("dyer1974", OBS, z0m=SCHEME.roughness), "neural.train"),
        (lambda: jaxsl.compare(OBS, [SCHEME]), 'give score="ustar"'),
        (lambda: jaxsl.compare(OBS, score="H"), "unknown score"),
        (lambda: jaxsl.compare(OBS, score="wq"), "choose from ustar, wtheta"),
        (lambda: jaxsl.compare(OBS, score="ustar", sectors=4), "sectors belongs to the score by"),
        (lambda: jaxsl.compare(OBS, score="ustar", cluster="site"), "only one site"),
    ],
)
def test_mistakes_name_their_cure(call, message):
    with pytest.raises(InputError, match=message):
        call()
