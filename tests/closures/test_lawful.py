"""What holds for any weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxsl
from jaxsl import InputError, neural

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_module_quickly")]

SIZES = np.geomspace(1e-7, 1e4, 4001)
ZETA = np.stack([-SIZES, SIZES])
DYER = jaxsl.closure("dyer1974")


def scrambled(closure, seed, size):
    random = np.random.default_rng(seed)

    def shake(leaf):
        return leaf + size * random.standard_normal(leaf.shape) if np.ndim(leaf) else leaf

    return jax.tree.map(shake, jax.device_get(closure))


def weightings(closure):
    return [scrambled(closure, seed, size) for seed in range(5) for size in (0.05, 0.5, 20.0)]


@jax.jit
def functions(closure, zeta):
    return jnp.stack(
        [f(zeta) for f in (closure.phi_m, closure.phi_h, closure.psi_m, closure.psi_h)]
    )


def dyer_phi(zeta):
    root = np.sqrt(1 - 16 * np.minimum(zeta, 0))
    return np.where(zeta < 0, [root**-0.5, 1 / root], 1 + 5 * zeta)


def assert_psi_integrates_phi(closure, dtype, tolerance):
    found = np.asarray(functions(closure, ZETA.astype(dtype)))
    assert found.dtype == dtype
    # Large weights round to another phi in float32, and psi must integrate that one. Near neutral
    # 1 - phi has too few digits there.
    phi = np.where(SIZES > 0.01, found[:2], functions(closure, ZETA)[:2])
    integrand = np.array([1.0, closure.prandtl])[:, None, None] - phi
    psi = integrate.cumulative_simpson(integrand, x=np.log(SIZES), initial=0) + integrand[..., :1]
    # Rounding goes with the larger of the preset's integral and the corrected one.
    scale = np.maximum.accumulate(np.abs(psi), axis=-1) + np.abs(functions(DYER, ZETA)[2:])
    assert (np.abs(found[2:] - psi) / scale)[..., SIZES > 1e-4].max() < tolerance


@pytest.fixture(scope="module")
def network():
    return neural.closure("dyer1974")


def test_it_starts_as_its_preset(network, dtype):
    found = functions(network, ZETA.astype(dtype))
    np.testing.assert_allclose(found[:2], dyer_phi(ZETA), rtol=10 * np.finfo(dtype).eps)
    assert network.constants == DYER.constants


def test_phi_is_positive_bounded_and_neutral_at_zero(network, dtype):
    for closure in weightings(network):
        ratio = np.asarray(functions(closure, ZETA.astype(dtype))[:2]) / dyer_phi(ZETA)
        assert np.abs(np.log(ratio)).max() < 5.0001
        assert np.abs(np.log(ratio)).max() > 0.01
        at_zero = functions(closure, np.zeros_like(ZETA, dtype))[:, 0, 0]
        np.testing.assert_array_equal(at_zero, [1, 1, 0, 0])
        np.testing.assert_allclose(ratio[..., 0], 1, atol=1e-4)


def test_psi_is_the_integral_of_phi(network, dtype):
    for closure in weightings(network):
        assert_psi_integrates_phi(closure, dtype, 1e-5 if dtype == np.float64 else 1e-4)


def test_far_from_neutral_it_is_a_multiple_of_the_preset(network):
    for closure in weightings(network):
        ratio = (np.asarray(functions(closure, ZETA)[:2]) / dyer_phi(ZETA))[..., SIZES >= 100]
        np.testing.assert_allclose(ratio / ratio[..., :1], 1, rtol=1e-12)
    momentum, heat = ratio[:, 1, 0]
    assert jax.jit(lambda c: c.ri_cr)(closure) >= 0.999 * 0.2 * heat / momentum**2
    np.testing.assert_allclose(neural.correction(closure, 500.0), np.log([momentum, heat]))


def test_layers_and_slopes_agree_with_phi(network):
    closure, zeta = scrambled(network, 0, 0.2), np.array([-300, -2, -1e-9, 0, 0.4, 90, 150, 2e4])

    @jax.jit
    def parts(closure, zeta):
        layer, slope = jax.jvp(lambda x: closure.layer_h(x, 0.01), (zeta,), (zeta,))
        return layer, slope

    padded = np.zeros_like(ZETA)
    padded[:, : zeta.size] = zeta, 0.01 * zeta
    _, phi, _, psi = np.asarray(functions(closure, padded))[..., : zeta.size]
    layer, slope = parts(closure, zeta)
    np.testing.assert_allclose(layer, np.log(100) - psi[0] + psi[1], rtol=1e-10)
    np.testing.assert_allclose(slope, phi[0] - phi[1], rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("preset", ["dyer1974", "grachev2007"])
def test_ri_rises_if_asked(preset, network):
    def falls(closure):
        phi_m, phi_h = closure_phi(closure)
        return np.diff(np.log(SIZES * phi_h / phi_m**2)).min() < -1e-12

    closure_phi = jax.jit(lambda c: (c.phi_m(ZETA), c.phi_h(ZETA)))
    start = neural.closure(preset, monotone=True)
    np.testing.assert_allclose(closure_phi(start), closure_phi(jaxsl.closure(preset)), rtol=1e-12)
    assert not any(map(falls, weightings(start)))
    phi_m, phi_h = functions(scrambled(network, 0, 0.5), ZETA)[:2]
    assert np.diff(np.log(SIZES * phi_h / phi_m**2)).min() < 0


class Gated(eqx.Module):
    mlp: eqx.nn.MLP
    order: jax.Array

    def __call__(self, inputs):
        return self.mlp(inputs)[self.order]


def waves(params, inputs):
    return jnp.sin(params["gain"] * params["frequency"] * inputs[0])


def test_an_equinox_module_is_as_lawful():
    module = Gated(eqx.nn.MLP(1, 3, 4, 1, key=jax.random.key(0)), jnp.array([2, 0]))
    closure = scrambled(neural.closure(network=module, learn="stable"), 0, 0.5)
    assert_psi_integrates_phi(closure, np.float64, 1e-5)
    assert np.ptp(functions(closure, ZETA)[0, 1] / dyer_phi(SIZES)[0]) > 0.01
    np.testing.assert_array_equal(closure.stable.network.order, [2, 0])


def test_a_pure_function_is_as_lawful():
    params = {"gain": 1.0, "frequency": jnp.arange(1.0, 4.0)}
    closure = scrambled(neural.closure(network=waves, params=params, learn="unstable"), 0, 0.5)
    assert_psi_integrates_phi(closure, np.float64, 1e-5)
    assert closure.unstable.network["gain"].shape == ()
    assert closure.constants == DYER.constants


def test_features_change_phi_and_default_to_their_means():
    closure = neural.closure(learn="stable", features={"height": (10.0, 5.0)})
    closure = scrambled(closure, 0, 0.3)
    by_record = jax.jit(jax.vmap(lambda row: closure.with_features(row).phi_m(0.5)))
    mean, missing, other = by_record(np.array([[10.0], [np.nan], [20.0]]))
    assert mean == missing == pytest.approx(closure.phi_m(0.5))
    assert abs(other / mean - 1) > 0.01
    with pytest.raises(InputError, match="one record's features"):
        closure.with_features(np.ones(2))


def test_float64_weights_serve_with_float64_off(network):
    closure = scrambled(network, 0, 0.1)
    wanted = float(functions(closure, ZETA)[0, 1, 2500])
    with jax.enable_x64(False):
        assert closure.phi_m(SIZES[2500].item()) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": "night"}, "choose 'both'"),
        ({"width": 0}, "positive integers"),
        ({"features": ["height"]}, "mean, scale"),
        ({"features": {"height": (1.0, 0.0)}}, "positive, finite scale"),
        ({"params": {}}, "give network too"),
        ({"network": 3}, "Equinox module"),
        ({"network": lambda x: jnp.ones((2, 5)) @ x}, "a vector of 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        neural.closure(**options)
