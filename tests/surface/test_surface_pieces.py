"""Moist air, roughness models and the canopy against tables and their defining formulas."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from surface.textbook import assert_jacobian, viscosity

import jaxsl
from jaxsl import moist, roughness

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

USTAR = np.array([0.02, 0.1, 0.4, 1.2])
NU = viscosity(288.0)


def test_saturation_against_tables(dtype):
    # Pure vapour at 0, 10 and 30 C over water and at -10 and -30 C over ice; air adds 0.4 to 0.5 %.
    water = moist.saturation_vapor_pressure(temperature=np.array([273.15, 283.15, 303.15], dtype))
    ice = moist.saturation_vapor_pressure(temperature=np.array([263.15, 243.15], dtype), ice=True)
    assert water.dtype == dtype
    np.testing.assert_allclose(water / 1.0042, [611.2, 1228.2, 4247.0], 1.5e-3)
    np.testing.assert_allclose(ice / 1.0045, [259.9, 38.01], 1.5e-3)


def test_humidity_density_and_latent_heat():
    q = moist.specific_humidity(temperature=293.15, relative_humidity=0.5, pressure=1e5)
    vapor, dry = 0.5 * 2339 * 1.004 / 461.5, (1e5 - 0.5 * 2339 * 1.004) / 287.04
    np.testing.assert_allclose(q, vapor / (vapor + dry), 1e-3)
    density = moist.air_density(temperature=293.15, q=q, pressure=1e5)
    np.testing.assert_allclose(density, (vapor + dry) / 293.15, 1e-4)
    np.testing.assert_allclose(moist.latent_heat(temperature=293.15), 2.4535e6, 1e-3)
    np.testing.assert_allclose(moist.air_viscosity(temperature=293.15), 1.51e-5, 1e-2)


def test_moist_air_is_nan_for_celsius_and_masks_with_gradients_elsewhere():
    def everything(given):
        temperature = {"temperature": given["temperature"]}
        q = moist.specific_humidity(**given)
        return [
            moist.air_density(**temperature, q=q, pressure=given["pressure"]),
            moist.virtual_temperature(**temperature, q=q),
            moist.saturation_vapor_pressure(**temperature, pressure=given["pressure"], ice=True),
            moist.latent_heat(**temperature),
            moist.air_viscosity(**temperature),
        ]

    given = {"temperature": np.array([280, 20, np.nan]), "relative_humidity": 0.7, "pressure": 9e4}
    assert (np.isnan(assert_jacobian(everything, given)) == [False, True, True]).all()


def test_roughness_of_the_sea(dtype):
    def coare(ustar):
        def excess(z0):
            charnock = 0.0017 * min(ustar / 0.4 * np.log(10 / z0), 19) - 0.005
            return charnock * ustar**2 / 9.81 + 0.11 * NU / ustar - z0

        return brentq(excess, 1e-7, 1, xtol=1e-18)

    smooth, waves = 0.11 * NU / USTAR, USTAR**2 / 9.81
    for model, expected in [
        (roughness.Charnock(), 0.011 * waves + smooth),
        (roughness.WaveAge(12.0), 0.114 * (USTAR / 12) ** 0.622 * waves + smooth),
        (roughness.Coare(), list(map(coare, USTAR))),
    ]:
        z0m = model.z0m(ustar=USTAR.astype(dtype), temperature=288.0)
        assert z0m.dtype == dtype
        np.testing.assert_allclose(z0m, expected, 1e-10 if dtype == np.float64 else 1e-5)


def test_scalar_roughness():
    reynolds = np.array([0.1, 1.0, 10.0, 500.0])
    log, z0m = np.log(reynolds), 1e-3
    heat = [1.25, 0.149, *(0.317 - 0.565 * log - 0.183 * log**2)[2:]]
    vapor = [1.61, 0.351, *(0.396 - 0.512 * log - 0.180 * log**2)[2:]]
    sea = np.log(np.minimum(1.6e-4, 5.8e-5 / reynolds**0.72) / z0m)
    for model, expected, rtol in [
        (roughness.Andreas(), [heat, vapor], 1e-10),
        (roughness.Zilitinkevich(), [-0.04 * reynolds**0.5] * 2, 1e-10),
        (roughness.CoareScalar(), [sea, sea], 1e-10),
        # The usual rounded forms.
        (roughness.BrutsaertScalar(), 2 - np.outer([2.46, 2.262], reynolds**0.25), 2e-3),
    ]:
        lengths = model.z0h_z0q(ustar=reynolds * NU / z0m, z0m=z0m, temperature=288.0)
        np.testing.assert_allclose(np.log(np.array(lengths) / z0m), expected, rtol)


def test_gradients_of_the_other_roughness_models():
    def lengths(given):
        ustar, momentum, scalar = given
        z0m = [model.z0m(ustar=ustar, temperature=288.0) for model in momentum]
        z0s = [model.z0h_z0q(ustar=ustar, z0m=z0m[0], temperature=288.0) for model in scalar]
        return [[1e6 * length for length in group] for group in (z0m, *z0s)]

    momentum = roughness.Charnock(), roughness.WaveAge(12.0)
    scalar = roughness.Andreas(), roughness.Zilitinkevich()
    assert_jacobian(lengths, (np.array([*USTAR, np.nan]), momentum, scalar))


def test_canopy_geometry():
    height = np.array([20.0, 20.0, -1.0])
    np.testing.assert_allclose(
        roughness.canopy_rule(height=height), [[2, 2, np.nan], [14, 14, np.nan]]
    )
    z0m, d = roughness.canopy_raupach(height=height, area_index=np.array([0.2, 3.0, 3.0]))
    shelter = np.sqrt([1.5, 22.5, np.nan])
    np.testing.assert_allclose(d, 20 * (1 - (1 - np.exp(-shelter)) / shelter), 1e-12)
    # The log law plus the sublayer's ln 2 - 1/2 gives the wind at the top of the canopy.
    top_wind = (np.log((20 - d) / z0m) + np.log(2) - 0.5) / 0.4
    np.testing.assert_allclose(1 / top_wind, [0.033**0.5, 0.3, np.nan], 2e-4)


@pytest.mark.parametrize("inv_length", [-0.1, 0.05])
def test_sublayer_against_quadrature(inv_length):
    def deficit(z, exponent, decay):
        zeta = z * inv_length
        phi = (1 - 16 * zeta) ** -exponent if zeta < 0 else 1 + 5 * zeta
        return phi * (1 - np.exp(-decay * (1 - z / 30))) / z

    additions = roughness.Sublayer(30.0, 0.7, 1.1).addition(
        jaxsl.closure("dyer1974"), height=np.array([2.0, 40.0, -1]), inv_obukhov_length=inv_length
    )
    for found, form in zip(additions, [(0.25, 0.7), (0.5, 1.1)], strict=True):
        np.testing.assert_allclose(found, [quad(deficit, 2, 30, args=form)[0], 0, np.nan], 1e-9)


def test_stored_models_can_be_told_apart_by_name():
    assert not set(roughness.__all__) & set(jaxsl.sides.__all__)
