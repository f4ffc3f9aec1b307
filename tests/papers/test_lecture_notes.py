"""The lecture notes' worked examples, the Ekman equations and the Richardson numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

from jaxsl import ekman, physics, turbulence

pytestmark = pytest.mark.float64

BOTH = np.array([1e-4, -1e-4])


def test_worked_examples():
    assert 6.66e7 <= physics.reynolds_number(speed=10, length=100) < 6.67e7
    z0m = physics.roughness_length(drag_coefficient=0.003, kappa=0.41)
    assert z0m == pytest.approx(0.0056, abs=5e-5)
    assert physics.drag_coefficient(z0m=z0m, kappa=0.41) == pytest.approx(0.003)
    assert physics.log_wind(z=10, ustar=0.003**0.5, z0m=z0m, kappa=0.41) == pytest.approx(1)
    assert_allclose(ekman.depth(eddy_viscosity=100, coriolis=BOTH), 2e6**0.5)
    deep = {"eddy_viscosity": 1500**2 * 1e-4 / 2, "coriolis": BOTH}
    assert_allclose(ekman.pumping(vorticity=BOTH / 10, **deep), 0.0075)
    assert_allclose(ekman.spin_down_time(height=7000, **deep), 93333, atol=0.5)


def test_mixing_length_closes_on_the_log_law():
    shear = 0.3 / (0.4 * 4)
    viscosity = physics.mixing_length_viscosity(length=physics.mixing_length(z=5, d=1), shear=shear)
    stress = physics.shear_stress(shear=shear, viscosity=viscosity, density=1.2)
    assert stress == pytest.approx(1.2 * 0.3**2)
    assert physics.friction_velocity(uw=-0.072, vw=0.054) == pytest.approx(0.3)
    assert physics.tke_viscosity(length=3, tke=4) == pytest.approx(6)


def test_spiral_solves_its_equations_in_both_hemispheres():
    layer = {"ug": 8.0, "vg": -3.0, "eddy_viscosity": 5.0, "coriolis": BOTH}

    def wind(z):
        return jnp.stack(ekman.spiral(z=z, **layer))

    (u, v), curvature = jax.jit(lambda z: (wind(z), jax.jacfwd(jax.jacfwd(wind))(z)))(200.0)
    assert_allclose(5 * curvature, [-BOTH * (v + 3), BOTH * (u - 8)])
    z = np.linspace(0, 8000, 2001)
    profile = np.array(ekman.spiral(z=z[:, None], **layer))
    assert_allclose(profile[:, 0], 0)
    departure = simpson(profile - np.array([8, -3])[:, None, None], x=z, axis=1)
    assert_allclose(ekman.transport(**layer), departure, rtol=1e-7)


def test_surface_wind_points_45_degrees_towards_low_pressure(dtype):
    coriolis = ekman.coriolis_parameter(latitude=np.array([30, -30, 0], dtype))
    assert_allclose(coriolis, [7.292e-5, -7.292e-5, 0], rtol=1e-4)
    ug, vg = ekman.geostrophic_wind(dp_dx=0, dp_dy=-1e-3, density=1.2, coriolis=coriolis)
    u, v = ekman.spiral(z=1e-3, ug=ug, vg=vg, eddy_viscosity=5, coriolis=coriolis)
    assert_allclose(np.degrees(np.arctan2(v, u)), [45, 135, np.nan], atol=1e-3)


def test_cascades():
    k = np.array([1.0, 8.0])
    assert_allclose(turbulence.kolmogorov_spectrum(wavenumber=k, dissipation=8), [6, 6 / 32])
    assert_allclose(turbulence.enstrophy_spectrum(wavenumber=k, enstrophy_flux=8), [4, 4 / 512])


def test_richardson_numbers():
    theta = 294.3  # g/theta = 1/30
    ri = physics.gradient_richardson(shear=[0.1, 0, 0], theta_gradient=[0.03, -1, 0], theta=theta)
    assert_allclose(ri, [0.1, -np.inf, np.nan])
    flux = physics.flux_richardson(shear=0.1, ustar=0.2, wtheta=-0.012, theta=theta)
    bulk = physics.bulk_richardson(wind=2, theta=theta, theta_surface=theta - 1.2, z=12, d=2)
    assert_allclose([flux, bulk], 0.1)
    fluxes = {"ustar": [0.2, 0.2, 0], "wtheta": [-0.06, 0, 0.1], "theta": theta}
    assert_allclose(physics.obukhov_length(**fluxes), [10, np.inf, 0])
    assert_allclose(physics.inv_obukhov_length(**fluxes), [0.1, 0, -np.inf])


def test_layer_gradients_are_exact_for_logarithmic_profiles():
    height = np.array([16.0, 4, 1, 0.25])
    wind, theta = 3 + np.log(height), 290 + 0.2 * np.log(height)
    theta[3] = np.nan
    layers = physics.layer_gradients(z=height + 2, wind=wind, theta=theta, d=2)
    middle = np.array([8, 2, np.nan])
    ri = 9.81 / (290 + 0.2 * np.log(middle)) * 0.2 * middle
    assert_allclose(layers, [middle + 2, 1 / middle, 0.2 / middle, ri])
