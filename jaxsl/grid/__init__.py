"""The flux solvers on xarray: labelled arrays in, a Dataset with CF attributes out.

Each function takes the arguments of its namesake in `jaxsl`, as DataArrays or numbers. Fields
broadcast by dimension name and must agree in their coordinates. A `units` attribute is converted
or refused; without one, values are SI. The result is lazy if any field is a Dask array, has the
precision of the widest field whatever JAX's settings, and always holds `status`.
`variables` names the outputs to compute. There is no `guess`.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from jaxsl.closures._closure import Closure
from jaxsl.grid._extras import require
from jaxsl.grid._metadata import BALANCE, COMPONENTS, DRY, EVERY, MOIST, RAIN, chosen_outputs
from jaxsl.surface import _prescribed
from jaxsl.surface.bulk import _solver as _bulk
from jaxsl.surface.coupled import _balance, _moist
from jaxsl.surface.sea import _coare, _coare36, _ecmwf, _ncar

if TYPE_CHECKING:
    from xarray import Dataset

__all__ = [
    "coare35",
    "coare36",
    "ecmwf",
    "ncar",
    "solve_bulk",
    "solve_energy_balance",
    "solve_fluxes",
    "solve_prescribed_flux",
]


def _solve(solver: Callable[..., Any], inputs: dict[str, Any], names: tuple[str, ...]) -> "Dataset":
    require("jaxsl.grid", "xarray")
    from jaxsl.grid._labelled import solve_labelled

    return solve_labelled(solver, inputs, names)


def solve_bulk(
    closure: Closure | str, *, variables: str | Iterable[str] | None = None, **inputs: Any
) -> "Dataset":
    """Dry fluxes on a grid. `jaxsl.solve_bulk` gives the arguments, their ranges and the source.

    Args:
        closure: a `jaxsl.Closure` or a preset's name.
        variables: the names of the outputs to compute; by default those below.
        **inputs: wind, theta, theta_surface, z, z0m and the rest, as DataArrays or numbers.

    Returns:
        A Dataset of ustar, theta_star, wtheta (positive upward), zeta, inv_obukhov_length,
        obukhov_length and status, in SI units.

    >>> import jaxsl, xarray as xr
    >>> wind = xr.DataArray([18.0, 36.0], dims="x", attrs={"units": "km/h"})
    >>> fluxes = jaxsl.grid.solve_bulk(
    ...     jaxsl.closure("dyer1974"), wind=wind, theta=290, theta_surface=288, z=10, z0m=0.1
    ... )
    >>> print(f"{fluxes.ustar[0]:.4f} {fluxes.ustar.units}")
    0.3761 m s-1
    """
    names = chosen_outputs(variables, DRY, (*DRY, "extrapolated"))
    return _solve(_bulk.solve_bulk, {"closure": closure} | inputs, names)


def solve_prescribed_flux(
    closure: Closure | str, *, variables: str | Iterable[str] | None = None, **inputs: Any
) -> "Dataset":
    """ustar and the stability under a given heat flux, as by `jaxsl.solve_prescribed_flux`.

    Args:
        closure: a `jaxsl.Closure` or a preset's name.
        variables: the names of the outputs to compute; by default those below.
        **inputs: wind, theta, wtheta, z, z0m and the rest, as DataArrays or numbers.
            wtheta is kinematic, in K m/s, and positive upward; W/m2 are refused.

    Returns:
        A Dataset with the outputs of `solve_bulk`.
    """
    names = chosen_outputs(variables, DRY, (*DRY, "extrapolated"))
    return _solve(_prescribed.solve_prescribed_flux, {"closure": closure} | inputs, names)


def solve_fluxes(
    closure: Closure | str, *, variables: str | Iterable[str] | None = None, **inputs: Any
) -> "Dataset":
    """Moist fluxes on a grid. `jaxsl.solve_fluxes` gives the arguments and their ranges.

    Args:
        closure: a `jaxsl.Closure` or a preset's name.
        variables: any fields of `jaxsl.Fluxes` to compute; by default those below.
        **inputs: the wind, temperatures, humidities and heights, as DataArrays or numbers.
            The constants of a roughness model or a `Gustiness` may be DataArrays too.

    Returns:
        A Dataset with the outputs of `solve_bulk`, and sensible_heat_flux and latent_heat_flux
        (W/m2, positive upward), stress, stress_u, stress_v (Pa), q_star and wq.
    """
    names = chosen_outputs(variables, MOIST + COMPONENTS, EVERY)
    return _solve(_moist.solve_fluxes, {"closure": closure} | inputs, names)


def solve_energy_balance(
    closure: Closure | str, *, variables: str | Iterable[str] | None = None, **inputs: Any
) -> "Dataset":
    """A skin's temperature and fluxes on a grid. `jaxsl.solve_energy_balance` gives the arguments.

    Args:
        closure: a `jaxsl.Closure` or a preset's name.
        variables: any fields of `jaxsl.EnergyBalance` to compute; by default those below.
        **inputs: the air, the radiation, the ground and the rest, as DataArrays or numbers.

    Returns:
        A Dataset with the outputs of `solve_fluxes`, theta_surface (K), and in W/m2 net_radiation
        and ground_heat_flux (both positive downward), melt and storage.
    """
    names = chosen_outputs(variables, MOIST + COMPONENTS + BALANCE, EVERY + BALANCE)
    return _solve(_balance.solve_energy_balance, {"closure": closure} | inputs, names)


def _at_sea(
    scheme: Callable[..., Any], inputs: dict[str, Any], variables: str | Iterable[str] | None
) -> "Dataset":
    own = COMPONENTS * (inputs.get("u") is not None) + RAIN * (inputs.get("rain") is not None)
    return _solve(scheme, inputs, chosen_outputs(variables, MOIST + own, EVERY + own))


def coare35(*, variables: str | Iterable[str] | None = None, **inputs: Any) -> "Dataset":
    """COARE 3.5 air-sea fluxes on a grid. `jaxsl.coare35` gives the arguments and the sources.

    Args:
        variables: any fields of `jaxsl.Fluxes` to compute; by default those below.
        **inputs: wind, temperature, sea_temperature and the rest, as DataArrays or numbers.

    Returns:
        A Dataset with the outputs of `solve_fluxes`, with the stress's components only for u and v.
    """
    return _at_sea(_coare.coare35, inputs, variables)


def coare36(*, variables: str | Iterable[str] | None = None, **inputs: Any) -> "Dataset":
    """COARE 3.6 air-sea fluxes on a grid. `jaxsl.coare36` gives the arguments and the sources.

    Args:
        variables: any fields of `jaxsl.Fluxes` to compute; by default those below.
        **inputs: wind, temperature, sea_temperature and the rest, as DataArrays or numbers.

    Returns:
        A Dataset with the outputs of `coare35`, and rain_heat_flux if there is rain.
    """
    return _at_sea(_coare36.coare36, inputs, variables)


def ncar(*, variables: str | Iterable[str] | None = None, **inputs: Any) -> "Dataset":
    """NCAR's air-sea fluxes on a grid. `jaxsl.ncar` gives the arguments and the sources.

    Args:
        variables: any fields of `jaxsl.Fluxes` to compute; by default those below.
        **inputs: wind, temperature, sea_temperature and the rest, as DataArrays or numbers.

    Returns:
        A Dataset with the outputs of `coare35`.
    """
    return _at_sea(_ncar.ncar, inputs, variables)


def ecmwf(*, variables: str | Iterable[str] | None = None, **inputs: Any) -> "Dataset":
    """ECMWF's air-sea fluxes on a grid. `jaxsl.ecmwf` gives the arguments and the sources.

    Args:
        variables: any fields of `jaxsl.Fluxes` to compute; by default those below.
        **inputs: wind, temperature, sea_temperature and the rest, as DataArrays or numbers.

    Returns:
        A Dataset with the outputs of `coare35`.
    """
    return _at_sea(_ecmwf.ecmwf, inputs, variables)
