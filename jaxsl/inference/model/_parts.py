"""The two ways to extend the model of a fit. The built-in flaws and readings take them too."""

import dataclasses
import enum
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array

from jaxsl._core.arrays import Numbers
from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import namespace
from jaxsl.closures._closure import Closure
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.observations._profiles import Profiles

if TYPE_CHECKING:
    from jaxsl.inference.model._record import Record


class Evidence(NamedTuple):
    """What a finished fit shows of one term or observable.

    Attributes:
        estimates: its free constants by field, or as "field[sensor]".
        unbounded: gives a field's value and standard error, as they would be without its bounds.
        result: the `FitResult` of its site.
    """

    estimates: dict[str, Estimate]
    unbounded: Callable[[str], tuple[float, float]]
    result: Any


class Extension(eqx.Module):
    """What terms and observables have in common."""

    def at_site(self, closure: Closure, obs: Profiles) -> Self:
        """Fill in the fields that depend on the site or the closure, before any other method runs.

        Args:
            closure: the stability functions at their starting constants.
            obs: the site's observations.

        Returns:
            A copy; by default it is unchanged.
        """
        return self

    def adjustments(self, obs: Profiles) -> dict[str, dict[str, Any]]:
        """Priors and bounds that depend on the site.

        Args:
            obs: the site's observations.

        Returns:
            By field, the arguments of `param` to replace, as in {"depth": {"free": False}}.
        """
        return {}

    def findings(self, evidence: Evidence) -> Iterable[Finding]:
        """Reasons to distrust a fit, in the light of the fitted constants.

        Args:
            evidence: the estimates, and the result.

        Returns:
            The findings; by default none.
        """
        return ()


class Term(Extension):
    """A flaw of the instruments or the site. Subclass it, and declare its constants by `param`.

    Write `reading` for a flaw of the sensors, and `fluxes`, `stability` or `roughness` for one that
    changes the air itself. Each sees one `Record`, and must be smooth and written in `jax.numpy`.
    Heights z are (sensors,), in m above the displacement.
    """

    def reading(self, variable: str, value: Array, z: Array, record: "Record") -> Array:
        """What the sensors of one variable read, where the air has `value`.

        Args:
            variable: a field of `Profiles`, such as "wind", or a name in its `extra`.
            value: (sensors,), in SI units.
            z: the sensors' heights.
            record: their record.

        Returns:
            The readings, like `value`. Return `value` itself for the variables left alone.
        """
        return value

    def fluxes(self, z: Array, record: "Record") -> tuple[Any, Any]:
        """How the fluxes change with height. Gradients and flux sensors follow by local scaling.

        Args:
            z: heights.
            record: their record.

        Returns:
            The local ustar, and the local fluxes of scalars, over their surface values: > 0, and 1
            at z = 0. The profiles are exact to first order in their change.
        """
        return 1.0, 1.0

    def stability(self, variable: str, zeta: Array, record: "Record") -> Array:
        """The stability that a gradient responds to. It must be `zeta` near the ground.

        Args:
            variable: "wind" for phi_m, or "theta" for phi_h.
            zeta: the local z/L.
            record: its record.

        Returns:
            The argument of phi, like `zeta`.
        """
        return zeta

    def roughness(self, z0m: Array, record: "Record") -> Array:
        """One record's roughness length.

        Args:
            z0m: the site's, m.
            record: the record.

        Returns:
            The length in m, > 0.
        """
        return z0m


class Accuracy(NamedTuple):
    """How far a kind of sensor is expected to be off, before any data are seen.

    Attributes:
        absolute: the error size's constant part, > 0, in the readings' unit.
        relative: its share of the reading's magnitude, >= 0.
        gain: the relative spread of the sensors' gains, or None for no gains.
        offset: the spread of their offsets, or None. A sensor has a gain or an offset.
    """

    absolute: Any
    relative: Any = 0.0
    gain: Any = None
    offset: Any = None


class Observable(Extension):
    """A quantity that similarity predicts. Subclass it, write `predict`, and use `param`.

    Attributes:
        unknowns: how many numbers of its own each record has, in the readings' unit, such as a
            level. `predict` finds them in `record.own`.
        possible: the range of the readings. Values outside it are left out, and counted.
    """

    unknowns: ClassVar[int] = 0
    possible: ClassVar[tuple[float, float]] = (-float("inf"), float("inf"))

    def predict(self, z: Array, record: "Record") -> Array:
        """What flawless sensors read in one record. It must be smooth and in `jax.numpy`.

        Args:
            z: (sensors,), their heights in m above the displacement.
            record: their record.

        Returns:
            One value for each sensor, or one for all.
        """
        raise InputError(f"{type(self).__name__} must define predict(self, z, record)")

    def accuracy(self, values: Numbers) -> Accuracy:
        """The errors to start from. A fit rescales both parts of the size by one factor.

        Args:
            values: the readings, (records, sensors), with NaN for gaps.

        Returns:
            By default, 5 % of the reading plus 5 % of the median one, and no gains or offsets.
        """
        return Accuracy(0.05 * typical_size(values), 0.05)

    def first_guess(self, z: Numbers, values: Numbers, ustar: Numbers) -> list[Any]:
        """Where each record's search for its own `unknowns` starts.

        Args:
            z: the heights above the displacement in m, (records, sensors).
            values: the readings, likewise, with NaN for gaps.
            ustar: a rough value for each record, m/s.

        Returns:
            An array (records,) for each unknown; by default 0.
        """
        return [0 * ustar] * self.unknowns

    def outputs(self, record: "Record") -> dict[str, Array]:
        """What `retrieve` reports of one record, with standard errors.

        Args:
            record: the record.

        Returns:
            Scalars by name. "flux" from the observable "co2" becomes `extra["co2_flux"]`.
        """
        return {}


def typical_size(values: Numbers) -> Any:
    """The median magnitude of the values that are finite and not 0; 1 if there is none."""
    xp = namespace(values)
    usable = xp.isfinite(values) & (values != 0)
    return xp.nanmedian(xp.where(usable, abs(values), xp.where(usable.any(), xp.nan, 1.0)))


class Placeholder(eqx.Module):
    """What a file holds of a user's class: its name, and its numbers as they were stored."""

    kind: str = eqx.field(static=True)
    stored: str = eqx.field(static=True, repr=False)

    def refusal(self) -> InputError:
        return InputError(
            f"this fit was loaded without the class {self.kind}, which is not one of jaxsl's own; "
            "build one in Python, and give it to jaxsl.load as like=, terms= or observables="
        )


class Role(enum.Enum):
    """What a constant belongs to, which decides where a result shows it."""

    CLOSURE = enum.auto()  # All sites share these, and no others.
    GROUND = enum.auto()  # These are the roughness, the displacement and the sublayer.
    OWN = enum.auto()  # The caller gave this term or observable.
    FLAW = enum.auto()
    SENSOR = enum.auto()
    HIDDEN = enum.auto()  # Users can neither name nor see these.


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part:
    """A term or an observable, with only its numbers as leaves, so that it may hold anything."""

    numbers: tuple[Any, ...]
    name: str = dataclasses.field(metadata={"static": True})
    role: Role = dataclasses.field(metadata={"static": True})
    form: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, whole: Extension, role: Role, name: str = "") -> "Part":
        leaves, structure = jax.tree.flatten(whole)
        others = tuple(None if _is_number(leaf) else leaf for leaf in leaves)
        return cls(tuple(filter(_is_number, leaves)), name, role, (structure, others))

    @property
    def whole(self) -> Any:
        (structure, others), numbers = self.form, iter(self.numbers)
        return jax.tree.unflatten(structure, [next(numbers) if x is None else x for x in others])
