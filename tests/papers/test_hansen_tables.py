"""Hansen (1977) against his Table III, which is model-transcribed, and NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxsl
from jaxsl.papers import hansen

pytestmark = pytest.mark.float64

CLOSURE = jaxsl.closure("hansen1977")
# The scan has lost most of the first column; it follows from the steps of 0.1 and 1.
ZETA = np.r_[np.arange(1, 10) / 10, 1:17]
RI = np.r_[
    [0.055, 0.087, 0.112, 0.1335, 0.1525, 0.1695, 0.186, 0.2, 0.214, 0.227, 0.334, 0.4154, 0.4845],
    [0.545, 0.6, 0.6507, 0.6976, 0.742, 0.784, 0.829, 0.862, 0.8985, 0.9335, 0.9675, 1.0],
]
PHI = np.r_[
    [1.825, 2.305, 2.68, 3.003, 3.2875, 3.5425, 3.79, 4.0, 4.21, 4.405, 6.01, 7.231, 8.2675],
    [9.175, 10.0, 10.7605, 11.464, 12.13, 12.76, 13.36, 13.93, 14.4775, 15.0025, 15.5125, 16.0],
]
BETA = np.r_[
    [8.22, 6.51, 5.6, 5.0, 4.56, 4.23, 3.96, 3.75, 3.56, 3.41, np.nan, 2.07, 1.81],
    [1.63, np.nan, 1.39, np.nan, 1.29, np.nan, 1.12, 1.08, 1.04, 1.0, 0.97, 0.94],
]
SMALL_RI = np.array([0.001, 0.002, 0.005, 0.007, 0.01, 0.02, 0.03, 0.04, 0.05])
SMALL_BETA = [14.78, 14.56, 13.95, 13.57, 13.04, 11.54, 10.34, 9.38, 8.57]


def test_table_iii():
    ri = np.asarray(CLOSURE.richardson(ZETA))
    assert ZETA[np.abs(ri - RI) > 0.001].tolist() == [11]  # 0.8290, for 0.8237
    assert_allclose(CLOSURE.phi_m(ZETA), PHI, atol=15 * 0.001)
    beta = np.asarray(hansen.local_beta(CLOSURE, zeta=ZETA))
    assert ZETA[np.abs(beta - BETA) > 0.011].tolist() == [9]  # 1.29, for 1.24
    small = hansen.local_beta(CLOSURE, zeta=SMALL_RI + 15 * SMALL_RI**2)
    assert_allclose(small, SMALL_BETA, atol=0.0051)
    assert_allclose(hansen.observed_beta(zeta=ZETA, ri=ri), beta)


def test_beta_keeps_its_digits_near_neutral(dtype):
    zeta = np.array([0, 1e-9, 1e-6, 2e-4, 3e-4, 0.01], dtype)
    expected = 30 / (1 + np.sqrt(1 + 60 * zeta.astype(float)))
    beta = hansen.local_beta(CLOSURE, zeta=zeta)
    assert_allclose(beta, expected, rtol=np.finfo(dtype).eps ** 0.6)


def test_layer_beta_is_the_mean_of_local_beta():
    inv_length = np.array([0, 1e-9, 0.01, 1])
    expected = [
        quad(lambda z, s=s: 30 / (1 + np.sqrt(1 + 60 * z * s)), 1, 4)[0] / 3 for s in inv_length
    ]
    assert_allclose(hansen.layer_beta(CLOSURE, z1=1, z2=4, inv_obukhov_length=inv_length), expected)
    assert jax.grad(lambda x: hansen.local_beta(CLOSURE, zeta=x))(0.0) == pytest.approx(-225)


def test_energy_runs_out_at_ri_1_for_any_c():
    for c in (15.0, 27.0):
        zeta = np.array([0, 0.5 + c / 4, 1 + c])
        assert_allclose(
            hansen.energy_surplus(CLOSURE.replace(c=c), zeta=zeta), [1, 0.5, 0], atol=1e-15
        )


def test_three_levels_invert_the_log_linear_law():
    z = np.array([1.0, 2.0, 4.0, 7.0, 16.0])
    shape = np.log(z / 0.01) + 6 * z / 40
    theta_star = 290 * 0.2**2 / (0.4 * 9.81 * 40)
    wind, theta = 0.2 / 0.4 * shape, 290 + theta_star / 0.4 * (shape - shape[2])
    solved = hansen.three_levels(z=z, wind=wind, theta=theta)
    assert_allclose(solved.ustar, 0.2)
    assert_allclose(solved.beta_over_length, 6 / 40)
    length = 40 * (theta[:-2] + theta[2:]) / 2 / 290  # each layer has its own mean theta
    assert_allclose(solved.inv_obukhov_length, 1 / length)
    assert_allclose(solved.beta, 6 / 40 * length)
    wind[4] = 30.0
    alone = hansen.three_levels(z=z, wind=wind)
    assert_allclose(alone.ustar, [0.2, 0.2, np.nan])
    assert np.isnan(alone.beta).all()


def test_three_winds_invert_his_own_profile():
    def shear(log_z, inv_length):
        zeta = np.exp(log_z) * inv_length
        return (1 + np.sqrt(1 + 80 * zeta)) / 2 if zeta > 0 else (1 - 15 * zeta) ** -0.25

    z, inv_length = np.array([1.0, 2, 4, 7]), np.array([[-0.1], [0], [0.01], [2]])
    wind = np.vectorize(lambda z, s: 0.5 * quad(shear, np.log(0.01), np.log(z), (s,))[0])(
        z, inv_length
    )
    wind = np.vstack([wind, z, [1, 2, np.nan, 4]])  # too straight for any L, and a missing one

    def total(gain):
        solved = hansen.three_winds(z=z, wind=gain * np.nan_to_num(wind, nan=-1), c=20)
        return solved.ustar[:4].sum(), solved

    slope, solved = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert_allclose(solved.ustar[:4], 0.2)
    assert_allclose(solved.inv_obukhov_length[:4], np.tile(inv_length, 2), atol=1e-10)
    assert np.isnan(np.array(solved)[:, 4:]).all()
    assert slope == pytest.approx(8 * 0.2)


def test_parabola_matches_numpy():
    ri = np.stack([RI, np.where(ZETA < 3, RI, np.nan), np.where(ZETA < 3, 0.1, 0.3)])
    fits = np.transpose(hansen.fit_parabola(ri=ri, zeta=ZETA))
    for fit, count in zip(fits, (25, 11), strict=False):
        values, covariance = np.polyfit(RI[:count], ZETA[:count], 2, cov=True)
        assert_allclose(fit, [*values[::-1], *np.sqrt(np.diag(covariance))[::-1]], rtol=1e-7)
    assert np.isnan(fits[2]).all()
    assert hansen.fit_parabola(ri=RI, zeta=ZETA, only_c=True).c == pytest.approx(15, abs=0.03)


def test_surveys_span_the_ranges_of_his_text():
    lows = [row.low for row in hansen.PUBLISHED_RI_CR]
    assert lows == sorted(lows) and (lows[0], lows[-1]) == (0.0417, 1.5)
    betas = [value for row in hansen.PUBLISHED_BETA for value in row[1:] if value]
    assert (min(betas), max(betas)) == (0.6, 17)
