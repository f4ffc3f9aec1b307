"""An ensemble of a user's own networks with a feature, and the loss in a user's own loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from inference.towers import ALL, Z0M, tower

import jaxsl
from jaxsl import InputError, neural

pytestmark = [
    pytest.mark.float64,
    pytest.mark.long,
    pytest.mark.usefixtures("compile_module_quickly"),
]


def ridge(params, inputs):
    return jnp.tanh(params["matrix"] @ inputs + params["bias"])


def own_closure():
    random = np.random.default_rng(0)
    params = {"matrix": random.normal(size=(6, 2)), "bias": random.normal(size=6)}
    return neural.closure(
        network=ridge, params=params, learn="stable", features={"sector": (10.0, 1.0)}
    )


@pytest.mark.exhaustive
def test_an_ensemble_learns_what_a_feature_does(tmp_path):
    sector = np.tile([9.0, 11.0], 60)
    obs = tower(120, noise=0.1, stretch=np.where(sector > 10, 1.0, 0.5)).replace(features=sector)
    training = neural.Training(steps=400, check_every=100, batch_size=16, members=2)
    options = {"screen": ALL, "training": training, "nuisance": False}
    result = jaxsl.fit(own_closure(), obs, None, Z0M, optax.adam(0.05), **options)
    assert {"gamma_m", "gamma_h"} < result.parameters.keys() and "beta_m" not in result.parameters
    assert not np.logical_and(*result.training.held_out).any()

    @jax.jit
    def by_sector(closure):
        return jax.vmap(lambda row: closure.with_features(row).phi_m(0.5))(sector[:2, None])

    first, second = map(by_sector, neural.members(result.closure))
    mean = by_sector(result.closure)
    assert 1e-4 < np.abs(first / second - 1).max() < 0.3
    np.testing.assert_allclose(mean, np.sqrt(first * second))
    # Beljaars and Holtslag's phi_m is 2.15 at 0.25, and 3.13 at 0.5.
    np.testing.assert_allclose(mean, [2.15, 3.13], rtol=0.12)

    jaxsl.save(result, tmp_path / "fit.json")
    with pytest.raises(InputError, match="like=closure"):
        jaxsl.load(tmp_path)
    np.testing.assert_array_equal(by_sector(jaxsl.load(tmp_path, own_closure()).closure), mean)


def test_the_loss_has_the_gradient_of_its_minimum():
    obs = tower(8).replace(features=[9, 11, np.nan, 10, 9, 11, 10, 10])
    loss, closure = neural.Loss(obs, z0m=Z0M, pull=50.0), own_closure()
    direction = np.random.default_rng(1).normal(size=closure.stable.readout.shape)

    @jax.jit
    @jax.value_and_grad
    def along(distance, direction):
        return loss(eqx.tree_at(lambda c: c.stable.readout, closure, distance * direction))

    (low, _), (value, slope), (high, _) = (
        along(0.05 + step, direction) for step in (-1e-4, 0.0, 1e-4)
    )
    assert slope == pytest.approx(float(high - low) / 2e-4, rel=1e-4)
    with jax.enable_x64(False):
        single = along(0.05, direction.copy())
    assert single[1].dtype == np.float32
    np.testing.assert_allclose(single, (value, slope), rtol=3e-3)


@pytest.mark.exhaustive
def test_the_loss_vanishes_on_exact_profiles_and_curves_rightly():
    loss = neural.Loss(tower(8, noise=0.0), z0m=Z0M, loss="least_squares")
    hidden = jaxsl.closure("beljaars_holtslag1991")

    @jax.jit
    def derivatives(a_m):
        at = jax.value_and_grad(lambda x: loss(hidden.replace(a_m=x), np.arange(6)))
        return jax.jvp(at, (a_m,), (1.0,))

    (value, _), (_, curvature) = derivatives(1.0)
    assert value < 1e-12
    assert curvature == pytest.approx(float(2 * derivatives(1.001)[0][0]) / 1e-6, rel=0.01)


def test_the_loss_refuses_what_it_cannot_solve():
    obs = tower(8)
    with pytest.raises(InputError, match="give z0m"):
        neural.Loss(obs)
    with pytest.raises(InputError, match="1 record, the first at index 3"):
        neural.Loss(obs.replace(wind=np.where(np.arange(8)[:, None] == 3, -1, obs.wind)), z0m=Z0M)
    with pytest.raises(InputError, match="features sector"):
        neural.Loss(obs, z0m=Z0M)(own_closure())
    with pytest.raises(IndexError):
        neural.Loss(obs, z0m=Z0M)(jaxsl.closure("dyer1974"), [8])
