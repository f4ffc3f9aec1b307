"""The Closure type: two sides, von Karman's constant and the neutral Prandtl number."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Scalar, Values, array_function, map_points, scale_finite
from jaxsl._core.errors import InputError
from jaxsl._core.validation import is_built_in
from jaxsl.closures._inverse import zeta_of_richardson
from jaxsl.closures._side import Side
from jaxsl.physics.constants import KAPPA

Path = tuple[Any, ...]


def _as_leaf(leaf: Any) -> Any:
    """A number as a Python float, which suits any precision; a function wrapped for `jit`."""
    if isinstance(leaf, int | np.number) and not isinstance(leaf, bool):
        return float(leaf)
    return jax.tree_util.Partial(leaf) if callable(leaf) else leaf


def scalar_paths(side: eqx.Module, path: Path, batch: tuple[int, ...] = ()) -> dict[str, Path]:
    """The path of each field that is a scalar, or a `batch` of them, in sides at any depth.

    Where inner sides share a name, the last keeps it, and the others add where they stand.
    """
    found: list[tuple[str, Path]] = []
    for field in dataclasses.fields(side):
        value, here = getattr(side, field.name), (*path, field.name)
        is_scalar = isinstance(value, float) or (eqx.is_array(value) and value.shape in ((), batch))
        if isinstance(value, Side):
            found += scalar_paths(value, here, batch).items()
        elif isinstance(value, tuple | list):
            for i, item in enumerate(value):
                found += (
                    scalar_paths(item, (*here, i), batch).items() if isinstance(item, Side) else ()
                )
        elif is_scalar and not field.metadata.get("static"):
            found.append((field.metadata.get("name", field.name), here))
    last, paths = dict(found), {}
    for name, own in found:
        place = "_".join(map(str, own[len(path) : -1])) or "outer"
        paths[name if own == last[name] else f"{name}_{place}"] = own
    return paths


def follow(node: Any, path: Path) -> Any:
    """What stands at the end of a path of attributes and indices."""
    for step in path:
        node = node[step] if isinstance(step, int) else getattr(node, step)
    return node


def is_admissible(name: str, value: Any) -> Any:
    """Whether a constant of a published form is finite and positive, or a slope of zero."""
    may_vanish = name.startswith(("beta", "gamma", "sigma")) or name in ("c", "c_stable")
    return ((value >= 0) if may_vanish else (value > 0)) & (value < math.inf)


def _has_features(side: Any) -> bool:
    """Whether a side, or the one that it wraps, names further features."""
    return isinstance(side, Side) and (
        bool(getattr(side, "scaling", ())) or any(map(_has_features, vars(side).values()))
    )


class Closure(eqx.Module):
    """Flux-gradient relations of the surface layer: a pytree whose leaves are its constants.

    zeta = (z - d)/L is dimensionless. Methods broadcast, keep the caller's precision and return NaN
    where a form has ended.

    Args:
        unstable: the side for zeta < 0. Given alone, it serves both sides with the same constants.
        stable: the side for zeta >= 0.
        kappa: von Karman's constant, > 0.
        prandtl: the neutral Prandtl number phi_h(0), > 0.
        name: for reports and messages.
        zeta_range: the range over which the form was measured.
    """

    _is_shared: ClassVar[bool] = True  # Its arrays are no values at points.

    unstable: Side
    stable: Side | None
    kappa: Scalar
    prandtl: Scalar
    name: str = eqx.field(static=True)
    zeta_range: tuple[float, float] = eqx.field(static=True)

    def __init__(
        self,
        unstable: Side,
        stable: Side | None = None,
        *,
        kappa: Scalar = KAPPA,
        prandtl: Scalar = 1.0,
        name: str = "custom",
        zeta_range: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        if not isinstance(unstable, Side) or not isinstance(stable, Side | None):
            raise TypeError("each side must be an instance of a jaxsl.Side subclass")
        self.unstable, self.stable, self.kappa, self.prandtl = jax.tree.map(
            _as_leaf, (unstable, stable, kappa, prandtl)
        )
        self.name = name
        self.zeta_range = float(zeta_range[0]), float(zeta_range[1])

    def _paths(self) -> dict[str, Path]:
        batch = getattr(self.kappa, "shape", ())  # It is not () in a closure that `vmap` returned.
        unstable = scalar_paths(self.unstable, ("unstable",), batch)
        stable = {} if self.stable is None else scalar_paths(self.stable, ("stable",), batch)
        shared = {"kappa": ("kappa",), "prandtl": ("prandtl",)}
        clashes = unstable.keys() & stable.keys() | shared.keys()
        return {
            f"{name}_{path[0]}" if name in clashes else name: path
            for name, path in (*unstable.items(), *stable.items())
        } | shared

    @property
    def constants(self) -> dict[str, Scalar]:
        """The scalar constants by name. A name on both sides ends in `_unstable` or `_stable`."""
        return {name: follow(self, path) for name, path in self._paths().items()}

    def replace(self, **constants: Scalar) -> "Closure":
        """A copy with other values of some constants.

        Args:
            **constants: scalars, by their names in `constants`. Obukhov's `alpha` sets 1/prandtl.

        Returns:
            The new closure. Solvers call every point INVALID if a constant is out of its range.
        """
        paths = self._paths()
        if "alpha" in constants and "alpha" not in paths:
            if "prandtl" in constants:
                raise InputError("alpha is 1/prandtl: give one of the two")
            constants["prandtl"] = 1 / constants.pop("alpha")
        if unknown := constants.keys() - paths.keys():
            raise InputError(
                f"{self.name} has no constant {', '.join(sorted(unknown))}; "
                f"its constants are {', '.join(paths)}"
            )
        if arrays := [name for name, value in constants.items() if np.ndim(value) > 0]:
            raise InputError(f"{', '.join(arrays)} must be scalar; use jax.vmap for many values")
        values = [_as_leaf(value) for value in constants.values()]
        return eqx.tree_at(lambda tree: [follow(tree, paths[n]) for n in constants], self, values)

    def _in_range(self) -> Any:
        """Whether the constants are admissible. Those of a user's side may have either sign."""
        valid = True
        for name, path in self._paths().items():
            value, signed = follow(self, path), name.startswith("zeta_cap")
            if len(path) == 1 or is_built_in(follow(self, path[:-1])):
                valid &= is_admissible(name, abs(value) if signed else value)
        return valid

    def with_features(self, features: Array) -> "Closure":
        """The closure for given values of the further features that learned sides may use.

        Args:
            features: a vector for one record, or an array with such vectors along its last axis.
                The other axes then broadcast against the points of every method and solver.

        Returns:
            The new closure.
        """
        if np.ndim(features) > 1 and any(map(_has_features, (self.unstable, self.stable))):
            return _ClosureOfBatch(self, jnp.asarray(features))
        own = jax.tree.map(
            lambda node: node.with_features(features) if isinstance(node, Side) else node,
            self,
            is_leaf=lambda node: isinstance(node, Side),
        )
        if (now := own._log_neutral()) is None:
            return own
        # phi_m(0) = 1 defines kappa, so another neutral phi_m is another kappa.
        momentum, heat = now - self._log_neutral()
        constants = own.kappa * jnp.exp(-momentum), own.prandtl * jnp.exp(heat - momentum)
        return eqx.tree_at(lambda tree: (tree.kappa, tree.prandtl), own, constants)

    def _log_neutral(self) -> Any:
        """The sum of the sides' `_log_neutral`, or None if neither has one."""
        parts = jax.tree.leaves([x and x._log_neutral() for x in (self.unstable, self.stable)])
        return sum(parts) if parts else None

    def _apart_from_features(self) -> tuple["Closure", tuple[Array, ...]]:
        """The closure that all points share, and each feature that differs between them."""
        return self, ()

    def _sides(self) -> tuple[Side, Side]:
        """The unstable and the stable side, ready to evaluate. One object if one serves both."""
        unstable = self.unstable.at_prandtl(self.prandtl)
        return unstable, unstable if self.stable is None else self.stable.at_prandtl(self.prandtl)

    def _by_side(self, evaluate: Callable[..., Array], zeta: Array, *rest: Array) -> Array:
        unstable, stable = self._sides()
        if stable is unstable:
            return evaluate(stable, zeta, *rest)
        # The unused side gets an argument off neutral, where some forms have an infinite slope.
        is_unstable = zeta < 0
        return jnp.where(
            is_unstable,
            evaluate(unstable, jnp.where(is_unstable, zeta, -1e-3), *rest),
            evaluate(stable, jnp.where(is_unstable, 1e-3, zeta), *rest),
        )

    @array_function
    def phi_m(self, zeta: Values) -> Array:
        """The dimensionless shear (kappa z/ustar) dU/dz.

        Args:
            zeta: the stability (z - d)/L.

        Returns:
            phi_m: 1 at neutral, and above 1 when stable.
        """
        return self._by_side(lambda side, x: side.phi(x), jnp.asarray(zeta))

    @array_function
    def phi_h(self, zeta: Values) -> Array:
        """The dimensionless temperature gradient (kappa z/theta_star) dtheta/dz.

        Args:
            zeta: the stability (z - d)/L.

        Returns:
            phi_h, which is `prandtl` at neutral.
        """
        return self.prandtl * self._by_side(lambda side, x: side.phi_h(x), jnp.asarray(zeta))

    @array_function
    def psi_m(self, zeta: Values) -> Array:
        """The integral of (1 - phi_m(x))/x from 0 to zeta.

        Args:
            zeta: the stability (z - d)/L.

        Returns:
            psi_m, which is negative when stable.
        """
        return self._by_side(lambda side, x: side.psi(x), jnp.asarray(zeta))

    @array_function
    def psi_h(self, zeta: Values) -> Array:
        """The integral of (prandtl - phi_h(x))/x from 0 to zeta.

        Args:
            zeta: the stability (z - d)/L.

        Returns:
            psi_h, which is negative when stable.
        """
        return self.prandtl * self._by_side(lambda side, x: side.psi_h(x), jnp.asarray(zeta))

    @array_function
    def layer_m(self, zeta: Values, ratio: Values) -> Array:
        """The profile integral for wind, ln(z/z0) - psi_m(z/L) + psi_m(z0/L).

        Args:
            zeta: the stability (z - d)/L.
            ratio: z0/z, > 0.

        Returns:
            F_m = kappa U/ustar.
        """
        return self._by_side(lambda side, *x: side.layer(*x), *map(jnp.asarray, (zeta, ratio)))

    @array_function
    def layer_h(self, zeta: Values, ratio: Values) -> Array:
        """The profile integral for heat, prandtl ln(z/z0) - psi_h(z/L) + psi_h(z0/L).

        Args:
            zeta: the stability (z - d)/L.
            ratio: z0/z, > 0.

        Returns:
            F_h = kappa (theta(z) - theta(z0))/theta_star.
        """
        arrays = map(jnp.asarray, (zeta, ratio))
        return self.prandtl * self._by_side(lambda side, *x: side.layer_h(*x), *arrays)

    @array_function
    def richardson(self, zeta: Values) -> Array:
        """The gradient Richardson number, zeta phi_h/phi_m^2.

        Args:
            zeta: the stability (z - d)/L.

        Returns:
            Ri, positive when stable. At zeta = +inf it is the limit of Ri.
        """
        laminar = jnp.isposinf(zeta)
        zeta = jnp.where(laminar, 1.0, zeta)
        shear = self.phi_m(zeta)
        ri = zeta / shear * (self.phi_h(zeta) / shear)
        return jnp.where(laminar, jax.lax.stop_gradient(self._ri_limit()).astype(ri.dtype), ri)

    @array_function
    def zeta(self, ri: Values) -> Array:
        """The zeta nearest neutral with a given gradient Richardson number.

        Args:
            ri: the Richardson number, positive when stable.

        Returns:
            zeta: +inf at and beyond a limit of stable Ri, and NaN where an unstable side has
            ended.
        """
        return zeta_of_richardson(self, jnp.asarray(ri))

    def _ri_limit(self) -> Array:
        return scale_finite(self._sides()[1].ri_limit(), self.prandtl)

    @property
    def ri_cr(self) -> Array:
        """The critical gradient Richardson number; inf where there is none."""
        return scale_finite(self._sides()[1].ri_cr(), self.prandtl)

    @array_function
    def eddy_viscosity(
        self, *, z: Values, ustar: Values, inv_obukhov_length: Values, d: Values = 0.0
    ) -> Array:
        """K_m = kappa ustar (z - d)/phi_m.

        Args:
            z: height, m, >= d.
            ustar: friction velocity, m/s, >= 0.
            inv_obukhov_length: 1/L, 1/m; positive when stable.
            d: displacement height, m.

        Returns:
            K in m2/s: 0 where 1/L is +inf, and NaN outside the ranges.
        """
        return self._diffusivity(self.phi_m, z - d, ustar, inv_obukhov_length)

    @array_function
    def eddy_diffusivity(
        self, *, z: Values, ustar: Values, inv_obukhov_length: Values, d: Values = 0.0
    ) -> Array:
        """K_h = kappa ustar (z - d)/phi_h, for heat and scalars.

        Args:
            z: height, m, >= d.
            ustar: friction velocity, m/s, >= 0.
            inv_obukhov_length: 1/L, 1/m; positive when stable.
            d: displacement height, m.

        Returns:
            K in m2/s: 0 where 1/L is +inf, and NaN outside the ranges.
        """
        return self._diffusivity(self.phi_h, z - d, ustar, inv_obukhov_length)

    def _diffusivity(
        self, phi: Callable[[Array], Array], height: Values, ustar: Values, inv_length: Values
    ) -> Array:
        valid = (height >= 0) & (ustar >= 0) & (inv_length > -jnp.inf)
        turbulent = valid & jnp.isfinite(inv_length)
        height, ustar, inv_length = (
            jnp.where(turbulent, value, 0.0) for value in (height, ustar, inv_length)
        )
        return jnp.where(valid, self.kappa * ustar * height / phi(height * inv_length), jnp.nan)


class _ClosureOfBatch(Closure):
    """A closure whose features differ between points. It evaluates one point at a time."""

    _is_shared: ClassVar[bool] = False

    columns: tuple[Array, ...]
    shared: tuple[Scalar, Scalar]  # These are kappa and prandtl before the features change them.

    def __init__(self, closure: Closure, features: Array) -> None:
        for field in dataclasses.fields(Closure):
            setattr(self, field.name, getattr(closure, field.name))
        # This refuses a wrong number of features now, and not inside a solver.
        closure.with_features(jnp.zeros(features.shape[-1]))
        self.columns = tuple(jnp.moveaxis(features.astype(jnp.result_type(features, 1.0)), -1, 0))
        self.shared = closure.kappa, closure.prandtl
        if closure._log_neutral() is not None:
            constants = operator.attrgetter("kappa", "prandtl")
            self.kappa, self.prandtl = map_points(
                lambda row: constants(closure.with_features(row)), [features], [1]
            )

    def _apart_from_features(self) -> tuple[Closure, tuple[Array, ...]]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Closure)}
        fields["kappa"], fields["prandtl"] = self.shared
        return Closure(**fields), self.columns

    def replace(self, **constants: Scalar) -> Closure:
        changed = self._apart_from_features()[0].replace(**constants)
        return changed.with_features(jnp.stack(self.columns, -1))

    def _each(self, function: Callable[..., Array], *arrays: Array) -> Array:
        shared = self._apart_from_features()[0]
        return map_points(
            lambda row, *point: function(shared.with_features(row), *point),
            [jnp.stack(self.columns, -1), *arrays],
            [1, *[0] * len(arrays)],
        )

    def with_features(self, features: Array) -> Closure:
        return self._apart_from_features()[0].with_features(features)

    def _sides(self) -> tuple[Side, Side]:
        raise InputError("this takes a closure with one record's features, and not a batch of them")

    def _by_side(self, evaluate: Callable[..., Array], zeta: Array, *rest: Array) -> Array:
        return self._each(lambda closure, *x: closure._by_side(evaluate, *x), zeta, *rest)

    @array_function
    def zeta(self, ri: Values) -> Array:
        return self._each(Closure.zeta, jnp.asarray(ri))

    def _ri_limit(self) -> Array:
        return self._each(Closure._ri_limit)

    @property
    def ri_cr(self) -> Array:
        return self._each(lambda closure: closure.ri_cr)
