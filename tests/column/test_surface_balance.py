"""The column over a skin that balances its energy, and gradients that can be trusted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Status, column
from jaxsl.column._mixing_table import RichardsonTable

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("compile_quickly")]


def test_a_day_and_a_night_conserve_energy():
    faces, time = column.stretched_grid(top=2500, levels=24), np.linspace(0, 86400, 49)
    z, sun = (faces[1:] + faces[:-1]) / 2, np.maximum(800 * np.sin(2 * np.pi * time / 86400), 0)
    ground = column.SurfaceBalance(
        **{"time": time, "shortwave": sun, "longwave": 320.0, "albedo": 0.2, "emissivity": 0.97},
        **{"ground_temperature": 290.0, "ground_conductance": 5.0, "z0m": 0.05, "z0h": 0.005},
        surface_resistance=np.array([[60.0], [400.0], [-1.0]]),
    )
    start = column.State(u=8.0, v=0.0, theta=289 + 0.005 * z, q=0.006 + 0 * z)
    case = column.Case(
        faces=faces, initial=start, surface=ground, coriolis=1e-4, ug=8.0, duration=86400
    )
    with jax.enable_x64(True):
        run = jax.device_get(column.simulate("beljaars_holtslag1991", case, step=30))
    assert (run.status[:2] == Status.OK).all() and (run.status[2] == Status.INVALID).all()
    terms, density = jax.tree.map(lambda x: x[:2], run.surface), 101325 / (287.04 * 290)
    gain = 1004.67 * (run.final.theta - start.theta) + (2.501e6 - 2370 * 16.85) * (
        run.final.q - 0.006
    )
    supply = (terms["net_radiation"] - terms["ground_heat_flux"]).mean(axis=1)
    np.testing.assert_allclose(density * gain[:2] @ np.diff(faces) / 86400, supply, atol=0.05)
    hourly = 0.8 * (sun[:-1:2] + 2 * sun[1::2] + sun[2::2]) / 4
    net = hourly + 0.97 * (320 - 5.67e-8 * terms["theta_surface"] ** 4)
    # A skin that varies within the hour emits 0.03 W/m2 more for each K2 of variance.
    excess = net - terms["net_radiation"]
    assert excess.min() > -1e-6 and excess.max() < 0.03 * 4**2
    noon, midnight = terms["sensible_heat_flux"][:, 5], terms["sensible_heat_flux"][:, 18]
    assert noon[1] > noon[0] > 50 and (midnight < -5).all()


class Layering(jaxsl.Side):
    """Ri rises to 0.13 while the flux Richardson number falls from 0.6, as a network's may."""

    def phi(self, zeta):
        return 1 + zeta + 2 * zeta**2 / (1 + zeta / 10)

    def phi_h(self, zeta):
        return self.phi(zeta) ** 2 * 0.13 / (zeta + 0.13)


def test_the_tabulated_fluxes_diffuse_and_the_damping_covers_them():
    closure = jaxsl.Closure(jaxsl.sides.Dyer(), Layering(), prandtl=0.4)
    ri = np.geomspace(0.005, 0.5, 300, dtype=np.float32)

    def fluxes(shear, n_squared):
        m, h, damping = RichardsonTable.of(closure, ri.dtype).at(n_squared / shear**2)
        return jnp.stack([m * m * shear**2, m * h * shear * n_squared]), damping

    @jax.jit
    def jacobians(ri):
        one = jnp.ones_like(ri)
        _, linear, damping = jax.linearize(fluxes, one, ri, has_aux=True)
        return jnp.stack([linear(one, 0 * one), linear(0 * one, one)]).T, damping

    matrices, damping = jax.device_get(jacobians(ri))
    mixes = damping > 1e-3
    rates = np.linalg.eigvals(matrices[mixes]) / (1.7071 * damping[mixes, None])
    # This is what one step of ROS2 does to the shortest waves.
    assert mixes.sum() > 100 and np.abs(1 - 2 * rates + rates**2 / 2).max() <= 1 + 1e-4


class Prandtl(column.Mixing):
    """K falls to 0 at a critical Ri. That is ill posed if K_h is over twice K_m."""

    heat: float = column.per_column()

    def __call__(self, air, ground):
        length = 0.4 * air.grid.gradient_heights / (1 + air.grid.gradient_heights / 100)
        k = length**2 * air.shear * jnp.clip(1 - air.richardson / 0.15, 0, 1) ** 2
        return column.Diffusivities(k, self.heat * k)


def test_a_run_whose_gradient_means_nothing_says_so():
    night = dataclasses.replace(column.gabls1(levels=32), duration=3 * 3600)
    run = column.simulate("dyer1974", night, Prandtl(np.array([1.0, 6.0])))
    assert (run.status[0] == Status.OK).all() and run.status[1, -1] == Status.NOT_CONVERGED
    assert np.isfinite(run.theta).all()
    with pytest.raises(ValueError, match="no useful gradient"):
        run.check()
