"""What the export of a closure or of a sea scheme offers, as functions like any user's."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.closures._integration import psi_by_quadrature
from jaxsl.closures.learned._closure import evaluated
from jaxsl.io.export._entry import Entry
from jaxsl.io.export._provenance import comment_lines
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface.bulk._solver import solve_bulk
from jaxsl.surface.coupled._moist import solve_fluxes
from jaxsl.surface.roughness._learned import Roughness
from jaxsl.surface.sea._coare import coare35
from jaxsl.surface.sea._coare36 import coare36
from jaxsl.surface.sea._ecmwf import ecmwf
from jaxsl.surface.sea._ncar import ncar

SEA_SCHEMES: dict[str, Callable[..., Fluxes]] = {
    x.__name__: x for x in (coare35, coare36, ecmwf, ncar)
}
_FUNCTIONS = ("phi_m", "phi_h", "psi_m", "psi_h")
_FOR_HOSTS = """ustar theta_star q_star zeta stress sensible_heat_flux latent_heat_flux
drag_coefficient heat_coefficient moisture_coefficient speed"""
_UNITS = "Units are SI, heights are above the displacement, and heat fluxes are positive upward."
_OF_ZETA = """{0}_phi_m, _phi_h, _psi_m and _psi_h are functions of zeta = z/L, which is positive \
when stable. phi_h(0) is the Prandtl number, and psi is the integral of (phi(0) - phi)/zeta."""
_DRY = """{0}_fluxes({1}) is for dry air with no gusts. In C it returns the status in place of its \
last argument. {0}_bulk lacks z_theta and zeta, and returns the status in both languages."""


def _cases(**values: Any) -> dict[str, np.ndarray]:
    """All combinations of the values, at winds from calm to a gale, and at one that is invalid."""
    values = {"wind": (0, 0.7, 3.1, 17, -1), **values}
    rows = np.array(list(itertools.product(*map(np.atleast_1d, values.values()))), float)
    return dict(zip(values, rows.T, strict=True))


def _for_a_host(f: Fluxes, closure: Closure, *more: str) -> dict[str, Array]:
    screen, mast = f.at_height(closure, z=2.0), f.at_height(closure, z=10.0)
    found = {name: getattr(f, name) for name in (*_FOR_HOSTS.split(), *more)}
    found |= {"theta_2m": screen.theta, "q_2m": screen.q, "wind_10m": mast.wind}
    return found | {"status": f.status}


def _check_psi(closure: Closure) -> None:
    """The solvers take phi for the slope of psi, so the two must agree."""
    zeta = np.outer([-1, 1], np.geomspace(1e-3, 3, 20))

    def errors(phi: Callable[[Array], Array], psi: Callable[[Array], Array], zeta: Array) -> Array:
        neutral = phi(jnp.zeros(()))
        integral = neutral * psi_by_quadrature(lambda x: phi(x) / neutral, zeta)
        return jnp.abs(psi(zeta) - integral) / (1 + jnp.abs(integral))

    pairs = (closure.phi_m, closure.psi_m), (closure.phi_h, closure.psi_h)
    found = np.array(jax.jit(lambda x: [errors(*pair, x) for pair in pairs])(zeta))
    found[..., 1:] = np.nan_to_num(found[..., 1:])  # A form may end, but not at neutral.
    if not (mismatch := found.max()) < 1e-2:
        raise InputError(
            f"the closure's psi is {mismatch:.1g} from the integral of its phi; correct the "
            "side's psi, or leave it out"
        )


def of_closure(closure: Closure, steps: int | None, is_fortran: bool) -> list[Entry]:
    """phi and psi, the dry solver, and a moist scheme with gusts."""
    closure = jax.device_get(jax.jit(evaluated)(closure))  # Any network then runs only once.
    _check_psi(closure)

    def function(name: str, zeta: Array) -> dict[str, Array]:
        return {name: jnp.where(jnp.isfinite(zeta), getattr(closure, name)(zeta), jnp.nan)}

    def dry(**air: Any) -> dict[str, Array]:
        s = solve_bulk(closure, **air, steps=steps)
        return {name: getattr(s, name) for name in ("ustar", "theta_star", "zeta", "status")}

    def moist(boundary_layer_height: Array, **air: Any) -> dict[str, Array]:
        gusts = Gustiness(boundary_layer_height=boundary_layer_height)
        return _for_a_host(solve_fluxes(closure, gustiness=gusts, **air, steps=steps), closure)

    zeta = {"zeta": np.array([-30, -3, -0.3, -0.03, 0, 0.03, 0.3, 3, 30])}
    air = {"theta": 290, "theta_surface": (282.3, 289.1, 290, 291.3, 299)}
    humid = {"q": 0.006, "q_surface": 0.007, "pressure": 1e5, "z": 20, "z0m": 0.1, "z0h": 0.01}
    plain = _cases(**air, z=10, z_theta=10, z0m=0.1, z0h=0.01)
    gusty = _cases(**air, **humid, boundary_layer_height=1000)
    return [
        *(Entry(x, functools.partial(function, x), zeta, _OF_ZETA, True) for x in _FUNCTIONS),
        Entry("fluxes", dry, plain, _DRY, not is_fortran),
        Entry("surface_layer", moist, gusty, "{0}_{2}({1}) is for moist air with gusts. " + _UNITS),
    ]


def of_roughness(roughness: Roughness) -> Entry:
    scaling = np.array(list(roughness.features.values()))
    rows = scaling[:, :1] + scaling[:, 1:] * np.random.default_rng(0).normal(size=(len(scaling), 8))
    cases = dict(zip(roughness.features, rows, strict=True))
    comment = "{0}_roughness(features, z0m, z0h) takes a feature that is not finite for its mean."
    return Entry("roughness", lambda **x: roughness.lengths(x), cases, comment, True)


def of_sea(name: str, steps: int | None) -> Entry:
    """A sea scheme, with the sunlight and the sky's radiation if it has a skin."""
    defaults = inspect.signature(solver := SEA_SCHEMES[name]).parameters

    def sea(**air: Array) -> dict[str, Array]:
        return _for_a_host(solver(**air, steps=steps), defaults["closure"].default, "theta_surface")

    air = {"temperature": (284.2, 289.3, 293.5), "relative_humidity": 0.8, "sea_temperature": 290}
    sky = {"shortwave": (0, 600), "longwave": 350} if defaults["cool_skin"].default else {}
    cases = _cases(**air, pressure=101000, z=10, z_theta=8, latitude=30, **sky)
    return Entry(name, sea, cases, "{0}_{2}({1}) takes the humidity as a fraction. " + _UNITS)


def table(closure: Closure, roughness: Roughness | None, header: list[str]) -> str:
    """phi and psi as CSV, at zeta = 0.01 sinh(s) for evenly spaced s, wherever they exist."""
    if roughness:
        raise InputError(
            "a table cannot hold a learned roughness; export .c or .f90, or give "
            "`closure_only=True` for phi and psi alone"
        )
    zeta = 0.01 * np.sinh(np.linspace(-1, 1, 4001) * np.arcsinh(1e6))
    rows = np.column_stack([zeta, *(getattr(closure, name)(zeta) for name in _FUNCTIONS)])
    rows = rows[np.isfinite(rows).all(axis=1) & (rows[:, 1:3] > 0).all(axis=1)]
    use = [
        "U = ustar/kappa (ln(z/z0m) - psi_m(z/L) + psi_m(z0m/L))",
        "theta - theta_surface = theta_star/kappa (prandtl ln(z/z0h) - psi_h(z/L) + psi_h(z0h/L))",
        "Interpolate linearly in zeta = z/L.",
    ]
    lines = [*(f"# {line}" for line in comment_lines(header + use)), "zeta,phi_m,phi_h,psi_m,psi_h"]
    return "\n".join(lines + [",".join(f"{x + 0:.12g}" for x in row) for row in rows]) + "\n"
