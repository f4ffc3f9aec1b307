"""Obukhov (1946) against his printed numbers, which are model-transcribed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsl
from jaxsl import physics
from jaxsl.papers import obukhov

pytestmark = pytest.mark.float64

THETA = 290.0
HEAT_FLUX_VELOCITY = np.array([2.19, 4.38, 10.9, 21.9, 32.8, 43.8, 65.7]) * 1e-5
USTAR = np.array([0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.5])[:, None]
FLUXES = {"ustar": USTAR, "wtheta": -HEAT_FLUX_VELOCITY * THETA, "theta": THETA}

# Of Table I's last column only the last cell survives.
TABLE_I = """
0.182 0.091 0.036 0.018 0.012 0.008 -
1.45  0.73  0.29  0.14  0.10  0.07  -
11.63 5.81  2.34  1.16  0.78  0.58  -
39.2  19.6  7.9   3.9   2.6   1.9   -
93.0  46.5  18.7  9.2   6.3   4.6   -
-     90.8  36.5  18.2  12.1  9.1   -
-     -     63.1  31.4  21.0  15.7  -
-     -     -     -     97.0  72.7  48.4
"""
TABLE_II = """
0.00182 0.00091 0.00036 0.00018 0.00012 0.00008 0.00006
0.029   0.014   0.006   0.003   0.002   0.001   0.001
0.465   0.232   0.093   0.046   0.031   0.023   0.0015
2.35    1.18    0.47    0.23    0.16    0.12    0.08
7.44    3.72    1.49    0.74    0.50    0.37    0.25
-       9.08    3.64    1.82    1.21    0.91    0.60
-       -       7.55    3.77    2.51    1.88    1.25
-       -       -       -       19.41   14.53   9.69
"""
TABLE_III = """
0.05 0.055 1.600   1.4 0.86 5.41
0.10 0.102 2.370   1.5 0.88 5.23
0.15 0.144 2.742   1.6 0.90 5.63
0.20 0.189 3.065   1.7 0.92 5.74
0.25 0.231 3.320   1.8 0.93 5.85
0.30 0.278 3.500   1.9 0.94 5.95
0.35 0.320 3.662   2.0 0.95 6.06
0.40 0.359 3.803   2.1 0.96 6.16
0.45 0.398 3.928   2.2 0.96 6.27
0.50 0.435 4.045   2.3 0.97 6.37
0.55 0.470 4.157   2.4 0.97 6.47
0.60 0.502 4.258   2.5 0.98 6.57
0.65 0.533 4.360   2.6 0.98 6.68
0.70 0.565 4.450   2.7 0.98 6.78
0.75 0.597 4.560   2.8 0.98 6.88
0.80 0.626 4.608   2.9 0.99 6.99
0.85 0.650 4.695   3.0 0.99 7.09
0.90 0.677 4.769   3.5 0.99 7.60
0.95 0.700 4.839   4.0 1.00 8.10
1.00 0.723 4.908   4.5 1.00 8.60
1.1 0.76 5.03   5.0 1.00 9.10
1.2 0.80 5.16   5.5 1.00 9.60
1.3 0.84 5.29   6.0 1.00 10.10
"""


def misprints_in(table, computed):
    """Cells off by more than their last digit (he often truncates) and the rounding of his u."""
    rounding = computed * np.array([5e-8] * 2 + [5e-7] * 5) / HEAT_FLUX_VELOCITY
    cells = [line.split() for line in table.strip().splitlines()]
    return {
        (row, column): text
        for row, line in enumerate(cells)
        for column, text in enumerate(line)
        if text != "-"
        and abs(float(text) - computed[row, column])
        > 10.0 ** -len(text.partition(".")[2]) + rounding[row, column]
    }


def test_table_i():
    length = np.asarray(physics.obukhov_length(**FLUXES))
    assert misprints_in(TABLE_I, length) == {(0, 5): "0.008"}


def test_table_ii():
    limit = np.asarray(obukhov.limiting_viscosity(**FLUXES, alpha=11.0))
    misprints = {(0, 5): "0.00008", (2, 6): "0.0015"}
    assert misprints_in(TABLE_II, limit) == misprints


def test_austausch_of_table_ii_takes_another_density_than_his_1_29():
    austausch = np.array([0.00221, 0.0369, 0.5658, 2.829, 9.102, 22.386, 46.371])  # g/(cm s)
    viscosity = np.asarray(obukhov.limiting_viscosity(**FLUXES, alpha=11.0))[:7, 3]
    last_digit = 10.0 ** -np.array([5, 3, 3, 2, 2, 2, 2])  # of the K that he multiplied
    assert (np.abs(austausch / (10 * 1.23) - viscosity) < last_digit).all()
    assert (np.abs(austausch / (10 * 1.29) - viscosity) > last_digit)[2:].all()


def test_printed_heat_flux_velocity_is_not_that_of_his_constants():
    wtheta = -0.1 / 60 / (0.24 * 1.29e-3) / 100  # 0.1 cal/(cm2 min), in K m/s
    length = physics.obukhov_length(ustar=0.25, wtheta=wtheta, theta=THETA)
    assert length / 18.2 == pytest.approx(1.18, abs=0.005)  # Table I prints 18.2 m.


def test_worked_example_takes_alpha_11():
    example = {"ustar": 0.25, "wtheta": -21.9e-5 * THETA, "theta": THETA, "alpha": 11.0}
    assert obukhov.limiting_viscosity(**example) == pytest.approx(1.82, abs=0.005)
    assert 0.31 <= 100 * obukhov.limiting_gradient(**example) < 0.32


def test_table_iii():
    xi, eta, wind = np.array(TABLE_III.split(), float).reshape(-1, 3).T
    exact = np.asarray(obukhov.scaled_richardson(xi=xi))
    assert_allclose(exact / (1 - exact) ** 0.25, xi, rtol=1e-11)
    assert_allclose(exact, eta, atol=0.01)
    offset = wind - np.asarray(obukhov.scaled_wind(xi=xi))
    assert xi[np.abs(offset - np.median(offset)) > 0.06].tolist() == [1.5]
    assert 5.23 + np.median(offset) - offset[xi == 1.5] == pytest.approx(5.52, abs=0.01)


def test_profiles_reach_their_limits():
    constants = {"ri_cr": 0.2, "alpha": 1.3}
    closure = jaxsl.closure("obukhov1946", **constants)
    z, ustar, wtheta = 1e7, 0.2, np.array([-0.05, 0.05])
    inv_length = -0.4 * 9.81 * wtheta / (THETA * ustar**3)
    scales = {"z": z, "ustar": ustar, "inv_obukhov_length": inv_length}
    stable = {"ustar": ustar, "wtheta": -0.05, "theta": THETA, **constants}
    limits = [
        obukhov.limiting_viscosity(**stable),
        obukhov.free_convection_viscosity(z=z, wtheta=0.05, theta=THETA, **constants),
    ]
    assert_allclose(closure.eddy_viscosity(**scales), limits, rtol=1e-6)
    gradient = 0.05 / closure.eddy_diffusivity(**scales)[0]
    assert_allclose(obukhov.limiting_gradient(**stable), gradient, rtol=1e-6)

    ri = np.asarray(obukhov.richardson_profile(z=5.0, inv_obukhov_length=inv_length, **constants))
    factor = obukhov.stability_factor(ri=ri, ri_cr=0.2)
    assert_allclose(ri / np.sqrt(factor), 5 * inv_length / 1.3)  # eq. 23


def test_energy_balance_and_its_laminar_branch():
    ri = np.array([-1.0, 0.0, 0.05, 0.1, 2.0])
    air = {"length": 2.0, "shear": 0.1, "theta_gradient": ri * 0.01 * THETA / 9.81, "theta": THETA}
    steady = obukhov.energy_balance(**air)
    assert_allclose(steady.velocity, 0.2 * np.sqrt([12, 1, 0.45, 0, 0]))
    assert_allclose(steady.eddy_viscosity, 0.4 * obukhov.stability_factor(ri=ri))
    assert_allclose(steady.tendency, 0, atol=1e-15)
    stirred = obukhov.energy_balance(**air, velocity=0.01)
    assert np.sign(stirred.tendency).tolist() == [1, 1, 1, -1, -1]
