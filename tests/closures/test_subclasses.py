"""A subclass that replaces a function loses the closed forms that came from the old one."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxsl
from jaxsl import sides

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]


class Quadratic:
    def phi_of_ri(self, ri):
        return 1 + (self.sigma * ri) ** 2


class Direct(sides.Holzman):
    phi_of_ri = Quadratic.phi_of_ri


class ByMixin(Quadratic, sides.Holzman):
    pass


def quadratic_phi(zeta, sigma=5.0):
    return zeta / brentq(lambda ri: ri * (1 + (sigma * ri) ** 2) - zeta, 0, 9, xtol=1e-16)


@pytest.mark.parametrize("side", [Direct, ByMixin])
def test_a_new_phi_of_ri_replaces_all_that_followed_from_the_old(side):
    closure = jaxsl.Closure(sides.Dyer(), side(5.0))
    assert closure.phi_m(0.4) == pytest.approx(2.0)
    psi = quad(lambda x: (1 - quadratic_phi(x)) / x, 0, 0.4)[0]
    assert closure.psi_m(0.4) == pytest.approx(psi)
    assert closure.ri_cr == np.inf
    slope = jax.grad(lambda c: c.phi_m(0.4))(closure).stable.sigma
    assert slope == pytest.approx((quadratic_phi(0.4, 5.0001) - quadratic_phi(0.4, 4.9999)) / 2e-4)


def test_a_richardson_side_keeps_its_own_phi_h():
    class Mine(sides.Holzman):
        def phi_h(self, zeta):
            return 1 + 10 * zeta

    closure = jaxsl.Closure(sides.Dyer(), Mine(5.0))
    found = closure.phi_h(0.4), closure.psi_h(0.4), closure.layer_h(0.4, 0.1), closure.ri_cr
    zeta = np.geomspace(0.01, 1e4, 5000)
    highest = np.max(zeta * (1 + 10 * zeta) / np.exp(2 * np.arcsinh(2.5 * zeta)))
    np.testing.assert_allclose(found, [5, -4, np.log(10) + 3.6, highest], 1e-4)


def test_obukhov_takes_its_constant_under_both_names():
    assert sides.Obukhov(ri_cr=0.2) == sides.Obukhov(0.2) == sides.Obukhov(critical=0.2)
    assert jaxsl.Closure(sides.Obukhov(ri_cr=0.2)).ri_cr == pytest.approx(0.2)
