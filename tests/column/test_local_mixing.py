"""The mixing length's K against the published functions from which it is tabulated."""

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import column

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]


def dyer(zeta):
    x = 1 - 16 * np.minimum(zeta, 0)
    return np.where(zeta < 0, [x**-0.25, x**-0.5], 1 + 5 * zeta)


def grachev(zeta):
    x = np.maximum(zeta, 0)
    momentum = 1 + 6.5 * x * np.cbrt(1 + x) / (1.3 + x)
    return np.where(zeta < 0, dyer(zeta), [momentum, 1 + 5 * x * (1 + x) / (1 + 3 * x + x * x)])


@jax.jit
def diffusivities(closure, shear, ri):
    grid = column.Grid.between(jax.numpy.array([0.0, 20, 40]))
    air = column.Sounding(0, grid, 0, 0, 290, None, shear, ri * shear**2)
    return column.MixingLength(40.0).prepare(closure, grid)(air, None)


LENGTH = 1 / (np.log(3) / (0.4 * 20) + 1 / 40)  # at the logarithmic mean of 10 and 30 m
ZETA = np.r_[-np.geomspace(100, 1e-3, 30), 0, np.geomspace(1e-3, 3, 30)]


@pytest.mark.parametrize(("name", "phi"), [("dyer1974", dyer), ("grachev2007", grachev)])
def test_k_is_that_of_local_similarity(name, phi):
    phi_m, phi_h = phi(ZETA)
    k = diffusivities(jaxsl.closure(name), 1.0, ZETA * phi_h / phi_m**2)
    np.testing.assert_allclose(k.momentum, LENGTH**2 / phi_m**2, rtol=2e-3)
    np.testing.assert_allclose(k.heat, LENGTH**2 / (phi_m * phi_h), rtol=2e-3)


def test_nothing_mixes_beyond_the_critical_richardson_number():
    k = diffusivities(jaxsl.closure("dyer1974"), 1.0, np.geomspace(0.2001, 1e9, ZETA.size))
    assert np.max([k.momentum, k.heat]) < 1e-10 * LENGTH**2
