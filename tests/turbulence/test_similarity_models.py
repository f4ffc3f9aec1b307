"""Monin's (1962) universal functions, against his numbers and against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsl
from jaxsl import turbulence
from jaxsl.papers import monin

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]
DYER, MONIN = jaxsl.closure("dyer1974"), jaxsl.closure("monin1962")
ZETA = np.array([-2.0, -0.1, 0.0, 0.1, 2.0])
N = np.logspace(-9, 7, 3201)


@pytest.fixture(scope="module")
def curves():
    return np.array(turbulence.model_spectra(DYER, n=N, zeta=ZETA[:, None]))


def test_universal_profile_is_his_interpolation_formula():
    zeta = np.array([0.01, 0.5, 3.0, -0.01, -0.5])
    profile = monin.universal_profile(jaxsl.closure("monin_obukhov1954"), zeta=zeta)
    expected = np.log(2 * np.abs(zeta)) + 0.6 * (zeta - np.sign(zeta) / 2)
    assert_allclose(profile, expected, atol=1e-15)


def test_slope_reaches_its_three_limits():
    zeta = np.array([1e-7, -1e3, 1e7])
    limits = np.array(monin.slope_limits(zeta=zeta))
    assert_allclose(monin.universal_slope(MONIN, zeta=zeta), np.diag(limits), rtol=1e-6)
    assert np.isnan([limits[1, 0], limits[2, 1]]).all()
    assert_allclose(monin.scales(ustar=0.2, wtheta=-0.06, theta=294.3), [10, 0.5, 0.75])


def test_moments():
    early = turbulence.moments(zeta=0.0, neutral_sigma_w=0.7)
    assert (early.sigma_u, early.anisotropy_w) == pytest.approx((2.3, 0.3), abs=0.005)
    assert early.r_uw == pytest.approx(-1 / (2.3 * 0.7))
    free = turbulence.moments(zeta=np.array([-1e6, -8e6]))
    assert_allclose(free.sigma_w[1] / free.sigma_w[0], 2, rtol=1e-6)  # principle (b)
    assert_allclose(free.sigma_theta[1] / free.sigma_theta[0], 0.5, rtol=1e-6)
    assert_allclose(free.r_wtheta, (8.3 / 3) ** (1 / 3) / 2.5, rtol=1e-6)


def test_dissipation_is_his_eq_6():
    rates = turbulence.dissipation(
        DYER, z=5, ustar=0.3, theta_star=0.1, inv_obukhov_length=np.array([0, 0.1])
    )
    assert_allclose(rates.energy, 0.3**3 / (0.4 * 5) * np.array([1, 3]))
    assert_allclose(rates.temperature, 0.4 * 0.3 * (0.1 / 0.4) ** 2 / 5 * np.array([1, 3.5]))


def test_spectra_integrate_to_variances_and_cospectra_to_fluxes(curves):
    integrals = np.trapezoid(curves, np.log(N))
    variances = np.array(turbulence.moments(zeta=ZETA)[:4]) ** 2
    assert_allclose(integrals[:4], variances, rtol=1e-3)
    assert_allclose(integrals[4:], 1, atol=0.002)


def test_inertial_levels_follow_the_dissipation_rates(curves):
    energy, temperature = np.array(turbulence.phi_dissipation(DYER, zeta=ZETA))
    levels = curves[:4, :, -1] * N[-1] ** (2 / 3)
    neutral = np.array([[105 / 33 ** (5 / 3)], [17 / 9.5 ** (5 / 3)], [2 / 5.3]])
    assert_allclose(levels[:3], neutral * energy ** (2 / 3), rtol=1e-5)
    corrsin = 0.8 * temperature * energy ** (-1 / 3) * (2 * np.pi * 0.4) ** (-2 / 3)
    assert_allclose(levels[3], corrsin, rtol=1e-5)


def test_peaks_and_inertial_limits_are_those_of_the_curves(curves):
    peaks = np.array(turbulence.spectral_peaks(DYER, zeta=ZETA))
    assert_allclose(peaks, N[curves.argmax(axis=-1)], rtol=0.006)
    slopes = np.log(curves[..., -1:] / curves[..., -2:-1]) / np.log(N[-1] / N[-2])
    asymptotes = curves[..., -1:] * (N / N[-1]) ** slopes
    first = N[(curves > 0.9 * asymptotes).argmax(axis=-1)]
    assert_allclose(turbulence.inertial_limits(DYER, zeta=ZETA), first, rtol=0.012)
    assert (np.diff(peaks[2]) > 0).all()  # as in his Figure 6


def test_neutral_inertial_range_holds_about_a_third_of_the_variance_of_w(curves):
    inertial = turbulence.inertial_limits(DYER, zeta=ZETA).w[2] <= N
    assert curves[2, 2, np.asarray(inertial)].sum() / curves[2, 2].sum() == pytest.approx(
        1 / 3, abs=0.03
    )
