"""Sonic statistics on synthetic signals whose answers are known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import csd
from scipy.spatial.transform import Rotation
from scipy.stats import kurtosis, skew

from jaxsl import Status, turbulence

pytestmark = pytest.mark.float64

RATE, SIZE, WIND, EPSILON, N_THETA = 20.0, 18000, 3.0, 0.02, 0.004
PAIRS = [(0, 0), (1, 1), (2, 2), (3, 3), (0, 2), (2, 3)]
TILT = Rotation.from_euler("ZY", [2.5, -0.1]).as_matrix()
CLEAN, TILTED, SPIKY, GAPPY, HOLED, SHORT, CELSIUS, STILL = range(8)


def signal(seed):
    """Gaussian noise with Kolmogorov's spectra above 0.02 Hz, cut from a longer record."""
    frequency = np.fft.rfftfreq(4 * SIZE, 1 / RATE)
    shape = (WIND / (2 * np.pi)) ** (2 / 3) * (frequency**2 + 0.02**2) ** (-5 / 6)
    u_level = 0.55 * EPSILON ** (2 / 3)
    levels = [u_level, 4 / 3 * u_level, 4 / 3 * u_level, 0.8 * N_THETA / EPSILON ** (1 / 3)]
    noise = np.random.default_rng(seed).normal(size=(4, 4 * SIZE))
    noise[[0, 3]] = 0.8 * noise[[0, 3]] + np.outer([-0.6, 0.6], noise[2])
    filtered = np.fft.irfft(np.fft.rfft(noise) * np.sqrt(np.outer(levels, shape) * RATE / 2))
    series = filtered[:, :SIZE]
    return series - series.mean(axis=1, keepdims=True) + np.array([[WIND], [0], [0], [290]])


def analyze(periods, **options):
    u, v, w, theta = periods.swapaxes(0, 1)
    return turbulence.analyze_sonic(u=u, v=v, w=w, theta=theta, **{"rate": RATE, "z": 4} | options)


@pytest.fixture(scope="module")
def periods():
    rows = np.stack([signal(0)] * 8)
    rows[TILTED, :3] = TILT @ rows[TILTED, :3]
    rows[SPIKY, 2, [0, 500, 501, 502]] += 15
    rows[SPIKY, 3, [900, 2000]] = 260, 9999
    rows[GAPPY, 0, 25::50] = np.nan
    rows[HOLED, :, 4000:5000] = np.nan
    rows[SHORT, 1, 9000:] = np.nan
    rows[CELSIUS, 3] -= 273.15
    rows[STILL] = [[0], [0], [0], [290]]
    return rows


@pytest.fixture(scope="module")
def result(periods):
    return jax.tree.map(np.asarray, analyze(periods))


def test_covariances_are_those_of_the_streamline_frame(periods, result):
    expected = np.cov(periods[CLEAN], bias=True)
    assert_allclose(result.covariance[[CLEAN, TILTED]], [expected] * 2, atol=1e-12)
    assert_allclose([result.yaw[TILTED], result.pitch[TILTED], result.wind[TILTED]], [2.5, 0.1, 3])
    ustar = np.hypot(*expected[:2, 2]) ** 0.5
    assert_allclose(result.ustar[TILTED], ustar)
    length = -(ustar**3) * 290 / (0.4 * 9.81 * expected[2, 3])
    assert_allclose([result.obukhov_length[TILTED], 4 / result.zeta[TILTED]], length)
    u, v, w = periods[TILTED, :3]
    assert_allclose(turbulence.double_rotation(u=u, v=v, w=w), periods[CLEAN, :3], atol=1e-12)


def test_higher_moments_match_scipy(periods, result):
    assert_allclose(result.skewness[TILTED], skew(periods[CLEAN], axis=1))
    assert_allclose(result.kurtosis[TILTED], kurtosis(periods[CLEAN], axis=1, fisher=False))
    assert np.isnan(result.kurtosis[STILL]).all()


def test_spectra_integrate_to_variances_and_cospectra_to_fluxes(result):
    for density, (i, j) in zip(result.spectra, PAIRS, strict=True):
        total = (density * result.bandwidth).sum(axis=-1)
        assert_allclose(total, result.covariance[:, i, j], rtol=1e-11)
    for scaled in result.dimensionless_spectra[4:]:
        assert_allclose((scaled * result.bandwidth / result.frequency)[:SHORT].sum(axis=-1), 1)


def test_bins_are_means_of_scipys_periodogram(periods, result):
    frequency, cross = csd(*periods[CLEAN, 2:], fs=RATE, window="boxcar", nperseg=SIZE)
    ends = np.cumsum(np.rint(result.bandwidth[CLEAN] / frequency[1])).astype(int)
    expected = [part.mean() for part in np.split(cross.real[1:], ends[:-1])]
    assert_allclose(result.spectra.wtheta[CLEAN], expected, rtol=1e-7)


def test_exact_power_law_returns_its_dissipation_rate():
    epsilon = np.logspace(-5, 0, 8)[:, None, None]
    wavenumber = 2 * np.pi * np.fft.rfftfreq(SIZE, 1 / RATE)[1:] / WIND
    density = 0.55 * epsilon ** (2 / 3) * wavenumber ** (-5 / 3) * 2 * np.pi / WIND
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 4, SIZE // 2)))
    modes = np.pad(np.sqrt(density * RATE * SIZE / 2) * phases, ((0, 0), (0, 0), (1, 0)))
    result = analyze(np.fft.irfft(modes) + np.array([[WIND], [0], [0], [290]]))
    assert_allclose(result.dissipation, epsilon.ravel(), rtol=1e-9)
    assert_allclose(result.inertial_slope, -5 / 3, rtol=1e-3)


def test_gaussian_signal_returns_its_dissipation_rates():
    # Eight quarter-hours: one alone has a sampling error of 3 %.
    result = analyze(np.stack([signal(seed) for seed in range(8)]))
    assert_allclose(result.dissipation.mean(), EPSILON, rtol=0.02)
    assert_allclose(result.theta_dissipation.mean(), N_THETA, rtol=0.02)
    assert_allclose(result.inertial_slope.mean(), -5 / 3, rtol=0.02)
    assert_allclose(result.isotropy.mean(), 4 / 3, rtol=0.02)


def test_faults_are_counted_and_do_little_harm(result):
    statuses = [Status.OK] * 5 + [Status.MISSING, Status.INVALID, Status.OK]
    assert result.status.tolist() == statuses
    assert result.n_spikes.tolist() == [0, 0, 6, 0, 0, 0, SIZE, 0]
    assert result.n_missing.tolist() == [0, 0, 0, 360, 1000, 9000, 0, 0]
    assert result.n_interpolated.tolist() == [0, 0, 5, 360, 0, 0, 0, 0]
    assert_allclose(result.dissipation[:SHORT], result.dissipation[CLEAN], rtol=0.03)
    assert_allclose(result.covariance[[SPIKY, GAPPY], 2, 3], result.wtheta[CLEAN], rtol=0.005)
    assert np.isnan(result.ustar[[SHORT, CELSIUS]]).all()
    assert result.ustar[STILL] == 0 and np.isnan(result.dissipation[STILL])


def test_long_gap_is_left_out_of_the_covariances(periods, result):
    kept = np.delete(periods[HOLED], np.s_[4000:5000], axis=1)
    assert_allclose(np.trace(result.covariance[HOLED]), kept.var(axis=1).sum())


def test_float32(periods, result, compile_quickly):
    narrow = analyze(periods.astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(narrow)} == {"float32", "int32", "int8"}
    for name in ("ustar", "wtheta", "dissipation", "theta_dissipation"):
        assert_allclose(getattr(narrow, name), getattr(result, name), rtol=1e-4, atol=1e-7)


def test_gradients_ignore_bad_periods(periods, result, compile_quickly):
    def total(gain, z):
        scaled = analyze(periods * (1 + (gain - 1) * np.array([[1], [1], [1], [0]])), z=z)
        values = scaled.ustar + scaled.sigma_w + scaled.dissipation + scaled.zeta
        return jax.numpy.where(np.arange(8) < SHORT, values, 0).sum()

    periods = np.nan_to_num(periods, nan=1e3)  # or the product above would hold the NaN
    by_gain, by_z = jax.jit(jax.grad(total, (0, 1)))(1.0, 4.0)
    expected = result.ustar + result.sigma_w + 2 * result.dissipation - 2 * result.zeta
    assert_allclose([by_gain, by_z], [expected[:SHORT].sum(), result.zeta[:SHORT].sum() / 4])


def test_too_few_samples_is_an_error():
    with pytest.raises(ValueError, match="at least 16"):
        analyze(np.ones((1, 4, 5)))
