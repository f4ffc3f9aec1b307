"""`fit` and `compare` with the default network. One module, so that it compiles once."""

import dataclasses
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from inference.towers import ALL, Z0M, phi, tower

import jaxsl
from jaxsl import InputError, neural, plot
from jaxsl.inference.learn._trainer import ADAM
from jaxsl.inference.solve import _stages
from jaxsl.neural import Training

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("compile_module_quickly")]

SMALL = tower(120)
BRIEF = Training(steps=20, check_every=5)
FIXED = {"screen": ALL, "errors": jaxsl.Errors(wind=(0.05, 0.01))}
TESTS = Path(__file__).parent.parent
SAMPLES = TESTS / "io" / "samples"
ZETA = np.array([-1.0, -0.1, 0.1, 1.0, 5.0])


@pytest.fixture(scope="module")
def network():
    return neural.closure("dyer1974")


@pytest.fixture
def stored_network():
    """The samples' runs started from the weights that a seed gives in float64."""
    with jax.enable_x64(True):
        return neural.closure("dyer1974")


@pytest.fixture(scope="module")
def recovered(network, compile_module_quickly):
    jax.config.update("jax_disable_most_optimizations", False)  # this one runs for long
    try:
        options = {"screen": ALL, "nuisance": False, "training": Training(patience=6)}
        return jaxsl.fit(network, tower(6000), **options)
    finally:
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def train(network):
    def run(obs=SMALL, progress=None, network=network, **changes):
        training = dataclasses.replace(BRIEF, **changes)
        return jaxsl.fit(network, obs, training=training, progress=progress, **FIXED)

    return run


@pytest.fixture(scope="module")
def brief(train):
    return train()


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.exhaustive
def test_a_hidden_closure_is_recovered_within_five_percent(recovered):
    low, high = recovered.training.zeta_range
    assert low < -1 and high > 7
    zeta = np.hstack([-np.geomspace(1e-3, -low), np.geomspace(1e-3, high)])
    found = recovered.closure.phi_m(zeta), recovered.closure.phi_h(zeta)
    np.testing.assert_allclose(found, phi(zeta), rtol=0.05)
    assert recovered.site.z0m == pytest.approx(Z0M, rel=0.03)


def test_the_default_rate_falls_after_300_steps():
    # Under a constant gradient, each of Adam's steps is as long as its rate.
    def step(state, _):
        return ADAM.update(np.float32(0.5), state)[::-1]

    changes = jax.lax.scan(step, ADAM.init(np.float32(0)), length=1200)[1]
    np.testing.assert_allclose(
        changes[np.array([0, 299, 599, 1199])], -0.01 / np.r_[1, 1, 2, 4], 1e-3
    )


@pytest.mark.exhaustive
def test_it_stops_early_on_whole_days_and_keeps_the_best(recovered):
    history, days = recovered.training, recovered.observations.groups
    assert recovered.converged and history.step[-1] < Training().steps
    assert history.best_step[0] == history.step[history.validation_cost.argmin()]
    held_out = history.held_out[0]
    assert held_out.mean() == pytest.approx(0.2, abs=0.01)
    assert not set(days[held_out]) & set(days[~held_out])


def test_the_result_invents_no_interval(brief):
    assert list(brief.parameters) == ["displacement", "z0m", "ri_cr"]
    assert all(p.interval[1] == np.inf and p.note for p in brief.parameters.values())
    assert not brief.parameters["ri_cr"].determined
    assert not brief.converged and "raise steps" in brief.warnings[0]
    assert "+-" not in repr(brief)
    assert "no intervals" in plot.report(brief)


def test_a_saved_fit_retrieves_the_same_fluxes(brief, tmp_path):
    jaxsl.save(brief, tmp_path / "fit.json")
    loaded = jaxsl.load(tmp_path)
    assert_same(loaded.closure, brief.closure)
    assert loaded.parameters == brief.parameters
    assert_same(loaded.training.validation_cost, brief.training.validation_cost)
    again = jaxsl.retrieve(loaded, SMALL)
    np.testing.assert_allclose(again.ustar, jaxsl.retrieve(brief, SMALL).ustar, rtol=1e-9)


@pytest.mark.exhaustive
def test_held_out_records_do_not_move_the_weights(network):
    held_out = np.arange(120) >= 90
    training = Training(steps=5, validation=held_out)
    spoiled = SMALL.replace(ustar=np.where(held_out[:, None], 1.2, 1) * SMALL.ustar)
    # All records set the site's step sizes, so this site is given nothing to fit.
    site = {"z0m": Z0M, "offsets": 1e-6, "nuisance": False}
    first, second = (
        jaxsl.fit(network, obs, training=training, **site, **FIXED) for obs in (SMALL, spoiled)
    )
    assert_same(first.training.held_out[0], held_out)
    assert first.training.validation_cost[0] < second.training.validation_cost[0]
    assert np.any(first.closure.stable.readout)
    np.testing.assert_allclose(first.closure.phi_m(ZETA), second.closure.phi_m(ZETA), rtol=1e-4)


def test_the_pull_holds_the_network_near_its_preset(train, brief):
    free, pulled = (
        np.abs(neural.correction(result.closure, ZETA)).max()
        for result in (brief, train(pull=1e6, steps=60, check_every=60))
    )
    assert pulled < 0.1 * free


KILLED_RUN = """
import dataclasses, os, signal, sys
import jax, jaxsl
from inference.test_training import BRIEF, FIXED, SMALL

def kill(message):
    if message.startswith("training: step 10 "):
        os.kill(os.getpid(), signal.SIGKILL)

jax.config.update("jax_disable_most_optimizations", True)
training = dataclasses.replace(BRIEF, checkpoint=sys.argv[1])
jaxsl.fit(jaxsl.neural.closure("dyer1974"), SMALL, training=training, progress=kill, **FIXED)
"""


@pytest.mark.exhaustive
def test_a_killed_run_resumes_to_the_same_weights(train, brief, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, tmp_path / "run.npz"], cwd=TESTS)
    assert killed.returncode == -signal.SIGKILL
    messages = []
    resumed = train(progress=messages.append, checkpoint=tmp_path / "run.npz")
    assert [text.split()[2] for text in messages if text.startswith("training")] == ["15", "20"]
    assert_same(resumed.closure, brief.closure)
    assert_same(resumed.training.training_cost, brief.training.training_cost)
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]
    with pytest.raises(InputError, match="other data, options or starting weights"):
        train(tower(120, seed=1), checkpoint=tmp_path / "run.npz")


def test_a_run_of_format_2_resumes_although_the_first_fit_has_changed(
    train, stored_network, tmp_path, monkeypatch
):
    path, messages = shutil.copy(SAMPLES / "training_run_format_2.npz", tmp_path), []
    monkeypatch.setattr(_stages, "restart_records", lambda _, point: point)
    resumed = train(progress=messages.append, network=stored_network, checkpoint=path)
    assert [text.split()[2] for text in messages if text.startswith("training")] == ["15", "20"]
    with np.load(SAMPLES / "training_run_format_2.npz") as stored:
        log = stored[f"arr_{len(stored) - 3}"]
    np.testing.assert_array_equal(resumed.training.training_cost[:3], log[:, 1])


@pytest.mark.float64
def test_a_dated_run_of_format_2_keeps_its_days_from_midnight(stored_network, tmp_path):
    path = shutil.copy(SAMPLES / "training_run_dated_format_2.npz", tmp_path)
    time = np.datetime64("2020-06-01T00") + np.arange(120) * np.timedelta64(2, "h")
    obs = SMALL.replace(groups=None, time=time)
    training = dataclasses.replace(BRIEF, checkpoint=path)
    result = jaxsl.fit(stored_network, obs, screen=ALL, training=training)
    released = [0.537936, 0.80911, 1.548022, 4.978795, 12.588319]
    np.testing.assert_allclose(result.closure.phi_m(ZETA), released, rtol=1e-4)


@pytest.mark.float64
def test_a_run_of_format_3_resumes(train, stored_network, tmp_path):
    path, messages = shutil.copy(SAMPLES / "training_run_format_3.npz", tmp_path), []
    resumed = train(progress=messages.append, network=stored_network, checkpoint=path)
    assert [text.split()[2] for text in messages if text.startswith("training")] == ["15", "20"]
    with np.load(SAMPLES / "training_run_format_3.npz") as stored:
        np.testing.assert_array_equal(resumed.training.training_cost[:3], stored["arr_46"][:, 1])


@pytest.mark.parametrize("same_digits", [True, False])
def test_a_run_begun_by_the_first_release_ends_where_it_did_there(network, tmp_path, same_digits):
    # The release's digest held its fit to three decimals, which most real towers now miss.
    with np.load(SAMPLES / "training_run_format_1.npz") as stored:
        arrays = dict(stored) | ({} if same_digits else {"run": "another digest"})
    np.savez(tmp_path / "run.npz", **arrays)
    training, messages = dataclasses.replace(BRIEF, checkpoint=tmp_path / "run.npz"), []
    for obs, seed in [(SMALL, 1), (tower(120, seed=1), 0)] * (not same_digits):
        with pytest.raises(InputError, match="other data, options or starting weights"):
            jaxsl.fit(network, obs, screen=ALL, training=training, seed=seed)
    result = jaxsl.fit(network, SMALL, screen=ALL, training=training, progress=messages.append)
    assert [text.split()[2] for text in messages if text.startswith("training")] == ["15", "20"]
    released = [0.45499938, 0.78746906, 1.56375952, 5.12643426, 14.4272203]
    np.testing.assert_allclose(result.closure.phi_m(ZETA), released, rtol=1e-4)
    assert result.site.z0m == pytest.approx(0.032244008, rel=1e-4)


@pytest.mark.exhaustive
def test_compare_trains_afresh_in_each_fold(network):
    training = Training(steps=60, check_every=20)
    comparison = jaxsl.compare(SMALL, ["dyer1974", network], folds=2, training=training, screen=ALL)
    costs = {(rank.name, rank.refitted): rank.cost for rank in comparison.ranking}
    assert next(iter(costs)) == ("neural_dyer1974", True)
    assert costs["neural_dyer1974", False] == pytest.approx(costs["dyer1974", False])
    assert comparison.ranking[1].interval[0] > 0
    json.dumps([rank.constants for rank in comparison.ranking])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "positive whole number"),
        ({"members": 1.5}, "positive whole number"),
        ({"pull": -1}, "positive strength"),
        ({"validation": 1.0}, "share of the days"),
        ({"validation": [3, 4]}, "boolean for each record"),
        ({"optimizer": optax.adam}, "such as optax.adam"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Training(**options)


def test_impossible_requests_are_refused(network, train):
    with pytest.raises(InputError, match="no weights to train"):
        jaxsl.fit(jaxsl.closure("dyer1974"), SMALL, training=BRIEF)
    with pytest.raises(InputError, match="members"):
        jaxsl.fit(network, SMALL, bootstrap=20)
    with pytest.raises(InputError, match="features height, and the observations have 0"):
        jaxsl.fit(neural.closure(features={"height": (1.0, 1.0)}), SMALL)
    with pytest.raises(InputError, match="3 entries, for 120 records"):
        train(validation=np.ones(3, bool))
    with pytest.raises(InputError, match="no record is left to train on"):
        train(validation=np.ones(120, bool))
