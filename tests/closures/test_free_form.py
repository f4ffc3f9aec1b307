"""The free form against its definition, integrated by SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxsl

FREE = jaxsl.closure("free", prandtl=0.9)
RANDOM = np.random.default_rng(0)
BENT = FREE.replace(
    **{k: np.exp(RANDOM.normal(0, 0.7)) for k in FREE.constants if k.startswith(("bend", "factor"))}
)
ZETA = np.array([-300, -4, -0.2, -1e-4, 0, 1e-4, 0.05, 0.7, 9, 200.0])


def phi(zeta, kind):
    c = BENT.constants
    if zeta < 0:
        u, first = (1 - c[f"gamma_{kind}"] * zeta) ** -0.25, c[f"factor_{kind}1"]
        cubic = (
            u**3
            + 3 * u**2 * (1 - u)
            + first * (3 * u + c[f"factor_{kind}2"] * (1 - u)) * (1 - u) ** 2
        )
        return u * cubic if kind == "m" else 0.9 * u**2 * cubic
    b = c[f"beta_{kind}"] * np.cumprod([1, *(c[f"bend_{kind}{i}"] for i in range(1, 6))])
    slope = b[-1] - np.sum(np.diff(b) / (1 + zeta / (0.025 * 4.0 ** np.arange(5))))
    return (1 if kind == "m" else 0.9) + slope * zeta


def integral(kind, zeta, ratio):
    return integrate.quad(lambda x: phi(zeta * np.exp(x), kind), np.log(ratio), 0, epsabs=1e-13)[0]


@pytest.mark.parametrize("kind", "mh")
def test_the_closed_integrals_are_those_of_phi(kind, dtype):
    @jax.jit
    def functions(zeta):
        own = [getattr(BENT, f"{name}_{kind}") for name in ("phi", "layer", "psi")]
        return own[0](zeta), own[1](zeta, 0.01), own[2](zeta)

    expected = [
        [phi(x, kind) for x in ZETA],
        [integral(kind, x, 0.01) for x in ZETA],
        [-np.log(1e-16) * phi(0, kind) - integral(kind, x, 1e-16) for x in ZETA],
    ]
    tolerance = 1e-9 if dtype == np.float64 else 2e-5
    np.testing.assert_allclose(functions(ZETA.astype(dtype)), expected, tolerance, tolerance / 10)


def test_unbent_it_is_dyers_and_it_solves_and_saves(tmp_path):
    air = {"wind": [3.0, 5.0], "theta": 290, "theta_surface": [293, 289], "z": 10, "z0m": 0.1}
    free, dyer = (jaxsl.solve_bulk(name, **air) for name in ("free", "dyer1974"))
    np.testing.assert_allclose(free.wtheta, dyer.wtheta, 1e-4)
    assert jaxsl.closure("free").ri_cr == pytest.approx(0.2)
    jaxsl.save(BENT, tmp_path / "free.json")
    assert jaxsl.load(tmp_path / "free.json").constants == BENT.constants
