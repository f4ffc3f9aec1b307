"""Weights and checkpoints on disk."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import InputError, neural
from jaxsl.inference.learn._checkpoints import Checkpoint

pytestmark = pytest.mark.usefixtures("compile_module_quickly")

SAMPLES = Path(__file__).parent / "samples"
SAMPLE = SAMPLES / "weights_format_1.json"
STATE = {"a": np.arange(3.0), "log": np.zeros((1, 2))}


def test_format_1_keeps_its_meaning():
    closure = jaxsl.load(SAMPLE)
    (matrix, bias), readout = closure.stable.weights, closure.stable.readout
    # At a knot the spline is the mean of the two smoothed, faded controls beside it.
    middles, spacing = np.arange(4.5, 8), np.log1p(100 / 0.03) / 16
    raw = readout @ np.tanh(matrix[:, :1] * (middles / 4 - 2) + bias[:, None])
    bounded = 5 * np.tanh(raw / 5)
    smooth = (bounded[:, :-2] + 2 * bounded[:, 1:-1] + bounded[:, 2:]) / 4
    factor = np.exp((smooth * -np.expm1(-spacing * middles[1:-1])).mean(axis=1))
    zeta = 0.03 * np.expm1(6 * spacing)
    found = closure.phi_m(zeta), closure.phi_h(zeta)
    np.testing.assert_allclose(found, (1 + 5 * zeta) * factor)
    assert np.abs(factor - 1).min() > 0.05


@pytest.mark.long
def test_a_saved_closure_runs_in_the_column(run_cli):
    status, output, _ = run_cli("column", "gabls1", "--closure", SAMPLE, "--levels", 16, "--json")
    document = json.loads(output)
    assert status == 0 and document["closure"] == "neural_dyer1974"
    assert 0.2 < document["ustar"] < 0.4 and document["wtheta"] < 0


@pytest.mark.parametrize(
    "constants", [{"name": "obukhov1946"}, {"name": "dyer1974", "zeta_cap": 2}]
)
def test_a_closure_comes_back_whole(constants, tmp_path):
    options = {"features": {"höhe": (1.0, 2.0)}, "monotone": True, "width": 2, "depth": 1}
    closure = neural.closure(jaxsl.closure(**constants), **options).with_features(np.array([3.0]))
    jaxsl.save(closure, tmp_path / "closure.json")
    jax.tree.map(np.testing.assert_array_equal, jaxsl.load(tmp_path / "closure.json"), closure)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda side: side["readout"][0].__setitem__(0, 0.31), "does not match its checksum"),
        (lambda side: side["readout"][0].__setitem__(0, "x"), "is damaged"),
        (lambda side: side["readout"][0].pop(), "is damaged"),
        (lambda side: side["weights"].pop(), "does not match its checksum"),
        (lambda side: side.update(stable=False), "does not match its checksum"),
        (lambda side: side.pop("weights"), "'weights' is missing"),
        (lambda side: side.update(format=2), "weights have format 2.*upgrade jaxsl"),
    ],
)
def test_damaged_weights_are_refused(damage, message, tmp_path):
    document = json.loads(SAMPLE.read_text())
    damage(document["definition"]["stable"])
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        jaxsl.load(tmp_path)


def test_weights_that_are_not_numbers_are_not_saved(tmp_path):
    closure = jax.tree.map(lambda x: x * np.nan if np.ndim(x) else x, jaxsl.load(SAMPLE))
    with pytest.raises(InputError, match="diverged"):
        jaxsl.save(closure, tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_a_format_1_checkpoint_is_read():
    stored = Checkpoint(SAMPLES / "checkpoint_format_1.npz", ["run", np.ones(2)])
    np.testing.assert_array_equal(stored.resume(STATE)["log"], [[0, 0], [1, 2]])
    with pytest.raises(InputError, match="another optimiser"):
        stored.resume(STATE | {"a": np.zeros(4)})


def test_a_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    good, path = (SAMPLES / "checkpoint_format_1.npz").read_bytes(), tmp_path / "run.npz"
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in range(0, len(good), 3)]
    for content in (b"", b"time,wind\n", good[:-30], *flipped):
        path.write_bytes(content)
        try:
            state = Checkpoint(path, ["run", np.ones(2)]).resume(STATE)
        except InputError as error:
            assert "start afresh" in str(error)
        else:  # a bit of the archive's own bookkeeping
            assert content in flipped
            np.testing.assert_array_equal(state["a"], STATE["a"])
            np.testing.assert_array_equal(state["log"], [[0, 0], [1, 2]])
        assert path.read_bytes() == content


def test_a_checkpoint_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "run.npz", jaxsl_checkpoint=np.array({}, object), run="")
    with pytest.raises(InputError, match="not a checkpoint"):
        Checkpoint(tmp_path / "run.npz", []).resume(STATE)
