"""The three interfaces of the column's physics, and what passes through them."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Values
from jaxsl._core.serialization import exportable
from jaxsl._core.status import Status
from jaxsl._core.validation import HIGHEST_SPEED, HIGHEST_TEMPERATURE, LOWEST_Q, LOWEST_TEMPERATURE
from jaxsl.closures._closure import Closure
from jaxsl.column._fields import per_column
from jaxsl.column._grid import Grid
from jaxsl.physics._thermodynamics import virtual_temperature
from jaxsl.physics.constants import VIRTUAL_COEFFICIENT

_LEAST_WIND = 1e-3  # In m/s. It gives the stress a direction and a gradient in calm air.


@exportable
class State(eqx.Module):
    """The column's variables, or their tendencies or fluxes: numbers or profiles.

    Attributes:
        u, v: the eastward and northward wind, m/s.
        theta: potential temperature, K.
        q: specific humidity, kg/kg, which adds to buoyancy and never condenses; None if dry.
    """

    u: Values = per_column("cells", kw_only=True)
    v: Values = per_column("cells", kw_only=True)
    theta: Values = per_column("cells", kw_only=True)
    q: Values | None = per_column("cells", default=None, kw_only=True)


def is_wind(component: Array) -> Array:
    """Whether a component of the wind is plausible in m/s."""
    return jnp.abs(component) <= HIGHEST_SPEED


def is_kelvin(theta: Array) -> Array:
    """Whether a potential temperature is plausible in K, and so not in Celsius or a fill value."""
    return (theta >= LOWEST_TEMPERATURE) & (theta <= HIGHEST_TEMPERATURE)


def is_humidity(q: Array) -> Array:
    """Whether a specific humidity is plausible in kg/kg, and so not in g/kg."""
    return (q >= LOWEST_Q) & (q <= 0.1)


def virtual_flux(wtheta: Any, wq: Any, theta: Any, q: Any) -> Array:
    """The flux, or any small change, of virtual potential temperature. None stands for dry."""
    flux = wtheta if q is None else virtual_temperature(wtheta, q)
    return flux if wq is None else flux + VIRTUAL_COEFFICIENT * theta * wq


class Sounding(NamedTuple):
    """One column at one moment, as its physics sees it. Profiles run upward.

    Attributes:
        time: seconds from the start.
        grid: the heights of the cells and faces.
        u, v, theta, q: as in `State`, one value for each cell.
        shear: the size of the wind's gradient on each interior face, 1/s, at least 3e-4.
        n_squared: the squared buoyancy frequency there, 1/s2; positive when stable.
    """

    time: Array
    grid: Grid
    u: Array
    v: Array
    theta: Array
    q: Array | None
    shear: Array
    n_squared: Array

    @property
    def richardson(self) -> Array:
        """The gradient Richardson number on each interior face."""
        return self.n_squared / self.shear**2

    @property
    def theta_v(self) -> Array:
        """The virtual potential temperature of each cell, K."""
        return self.theta if self.q is None else virtual_temperature(self.theta, self.q)

    @property
    def wind(self) -> Array:
        """The speed in the lowest cell, m/s, at least 0.001."""
        return jnp.sqrt(self.u[0] ** 2 + self.v[0] ** 2 + _LEAST_WIND**2)


class SurfaceExchange(NamedTuple):
    """What crosses the ground. A `Surface` need only give the first two.

    Attributes:
        ustar: the friction velocity, m/s.
        wtheta, wq: the upward fluxes of heat (K m/s) and of humidity (m/s; None for none).
        status: a `jaxsl.Status` code. Keep the fluxes finite whatever it is.
        drag: the stress over the lowest cell's wind, m/s; ustar^2/wind by default.
        damping: a `State` of how fast each flux falls as its variable rises in the lowest cell,
            m/s. It keeps long steps stable. By default it comes from differentiating the fluxes.
        report: further numbers by name, whose means become `Run.surface`.
    """

    ustar: Any
    wtheta: Any
    wq: Any = None
    status: Any = Status.OK
    drag: Any = None
    damping: State | None = None
    report: dict[str, Any] | None = None


class Diffusivities(NamedTuple):
    """Mixing on the interior faces: flux = nonlocal_flux - K gradient. The first two suffice.

    Attributes:
        momentum, heat: K_m and K_h in m2/s, >= 0. Humidity takes K_h.
        nonlocal_flux: a `State` of further upward fluxes, or None.
        damping: the diffusivity that is treated implicitly, m2/s. A step is stable if it is at
            least half the rate at which the fluxes grow with the gradients. By default it comes
            from differentiating K in `Sounding.shear` and `Sounding.n_squared`.
        heat_damping: that of heat and humidity, if it differs.
    """

    momentum: Array
    heat: Array
    nonlocal_flux: State | None = None
    damping: Any = None
    heat_damping: Any = None


class Physics(eqx.Module):
    """What the three interfaces share."""

    # A built-in class sets this if its call also works on columns in lanes, which is faster.
    _takes_lanes: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        preparer = next(base for base in cls.__mro__ if "prepare" in vars(base))
        replaced = preparer not in (cls, Physics) and preparer.__module__.startswith("jaxsl.")
        if replaced and "__call__" in vars(cls):
            raise TypeError(
                f"{cls.__name__}.__call__ would never run, since {preparer.__name__} is replaced "
                "when it is prepared; subclass Mixing or Surface, and hold it in a field"
            )

    def prepare(self, closure: Closure, grid: Grid) -> Any:
        """Do once, before the run, whatever does not change in time. Overriding it is optional.

        Physics that this object holds in its fields has been prepared already.

        Args:
            closure: the closure given to `simulate`.
            grid: the column's heights.

        Returns:
            The object to call at each step, of the same interface; by default this one.
        """
        return self


class Mixing(Physics):
    """Turbulent transport between cells. Subclass it and write `__call__` for one column."""

    def __call__(self, air: Sounding, ground: SurfaceExchange) -> Diffusivities:
        """Find the mixing at one moment.

        Args:
            air: the column.
            ground: the surface's fluxes at that moment.

        Returns:
            `Diffusivities`: numbers, or one value for each interior face.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a __call__, or to be prepared")


class Surface(Physics):
    """The lower boundary. Subclass it and write `__call__` for one column."""

    def __call__(self, air: Sounding) -> SurfaceExchange:
        """Find what crosses the ground at one moment.

        Args:
            air: the column. Its lowest cell is centred at `air.grid.centres[0]`.

        Returns:
            A `SurfaceExchange` of numbers.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a __call__, or to be prepared")


class Tendency(Physics):
    """A further process, such as radiation. Subclass it and write `__call__` for one column."""

    def __call__(self, air: Sounding, ground: SurfaceExchange) -> State:
        """Find the rates of change at one moment. They are stepped explicitly.

        Args:
            air: the column.
            ground: the surface's fluxes at that moment.

        Returns:
            A `State` of rates per second: numbers, or one value for each cell.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a __call__, or to be prepared")


def prepared(tree: PyTree, closure: Closure, grid: Grid) -> Any:
    """The tree with all the physics in it prepared, the innermost first."""

    def is_inner(node: object) -> bool:
        return isinstance(node, Physics) and node is not tree

    ready = jax.tree.map(
        lambda node: prepared(node, closure, grid) if is_inner(node) else node,
        tree,
        is_leaf=is_inner,
    )
    return ready.prepare(closure, grid) if isinstance(ready, Physics) else ready
