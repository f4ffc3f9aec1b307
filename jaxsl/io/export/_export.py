"""`export`: choose what to write, check that it stands alone, and write one file."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl._core.files import refuse_overwrite, write_text
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import PRESETS, as_closure
from jaxsl.closures.learned._closure import learned_sides
from jaxsl.inference._result import FitResult
from jaxsl.inference.learn._scheme import Scheme
from jaxsl.inference.learn._train import Trained
from jaxsl.io.export import _provenance, _ready
from jaxsl.io.export._entry import users_entry
from jaxsl.io.export._printer import Printer
from jaxsl.io.export._source import source_code
from jaxsl.io.storage._results import preset_or_file
from jaxsl.surface.roughness._learned import Roughness


def _require_plain_site(fit: FitResult) -> None:
    """Refuse a fit whose fluxes depend on more than the closure and two roughness lengths."""
    lengths = fit.site.z0m, getattr(fit.site, "z0h", None)
    modelled = not all(isinstance(x, numbers.Real | np.ndarray | jax.Array | None) for x in lengths)
    if modelled or fit.site.sublayer is not None:
        part = "roughness is a model or a network" if modelled else "profiles have a sublayer"
        raise InputError(
            f"this fit's {part}, which the ready code lacks, and its fluxes would differ without "
            "it; export a function that uses it, or give `closure_only=True` and supply z0m and z0h"
        )


def _held_features(closure: Closure, given: Mapping[str, float]) -> tuple[Closure, dict]:
    """The closure with every feature held at one value, and those values by name."""
    sides = [side for side in learned_sides(closure) if side.features]
    scaling = sides[0].features if sides else {}
    if unknown := given.keys() - scaling.keys():
        known = f"its features are {', '.join(scaling)}" if scaling else "it has none"
        raise InputError(f"the closure has no feature {min(unknown)}; {known}")
    values = {}
    if sides and sides[0].record is not None:
        held = zip(scaling.items(), np.asarray(sides[0].record).tolist(), strict=True)
        values = {name: mean + scale * x for (name, (mean, scale)), x in held}
    values |= given
    if missing := [name for name in scaling if name not in values]:
        raise InputError(
            f"the closure depends on {', '.join(missing)}, and exported code takes only zeta; "
            "hold each feature at one value with `features=`, or export a function that takes them"
        )
    if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in values.values()):
        raise InputError("the values in `features=` must be finite numbers")
    vector = np.array([values[name] for name in scaling], float)
    return closure.with_features(jax.numpy.asarray(vector)) if given else closure, values


def _closure_of(
    found: Any, features: Mapping[str, float], alone: bool
) -> tuple[Closure, Roughness | None, list[str]]:
    """The closure in float64, any learned roughness, and the header that describes both."""
    found = preset_or_file(str(found)) if isinstance(found, str | Path) else found
    found = found.scheme if isinstance(found, Trained) else found
    roughness = found.roughness if isinstance(found, Scheme) and not alone else None
    fit = found if isinstance(found, FitResult) else None
    if fit and not alone:
        _require_plain_site(fit)
    closure = as_closure(found.closure if isinstance(found, FitResult | Scheme) else found)
    if not closure._in_range():
        raise InputError(f"the constants of {closure.name} must be positive and finite")
    if not all(np.isfinite(x).all() for x in jax.tree.leaves((learned_sides(closure), roughness))):
        raise InputError("some weights are not finite, so training has diverged")
    closure, held = _held_features(cast_floats(closure, np.float64), features)
    header = _provenance.of_closure(closure, fit, held, roughness)
    return closure, roughness if roughness and roughness.features else None, header


def export(
    closure: Callable[..., Any] | Closure | FitResult | Scheme | Trained | str | Path,
    path: str | Path,
    *,
    examples: Mapping[str, ArrayLike] | None = None,
    prefix: str = "jaxsl",
    features: Mapping[str, float] | None = None,
    closure_only: bool = False,
    single: bool = False,
    steps: int | None = None,
    offload: str | None = None,
) -> Path:
    """Write a pointwise function or a ready scheme as one file of C99 or Fortran 2008.

    The code is printed from the JAX program, with its provenance and a self-test. It needs no
    library, and keeps no state. docs/export.md gives its interface.

    Args:
        closure: a function of scalars, whose routine is named after the prefix and the file's stem.
            Or, for a ready scheme: a `Closure`, a `FitResult`, a `neural.Scheme`, the path of a
            saved one, or the name of a preset or of a sea scheme.
        path: the file to write: .c or .f90, or .csv for a table of a closure's phi and psi.
        examples: for a function, values of each argument by name. They broadcast, and give the
            arguments' order, their types and precision, and the cases of the self-test.
        prefix: starts every public name in the code, so that one program can link several files.
        features: the value at which to hold each feature of a learned closure, by name.
        closure_only: export the closure although its roughness model or sublayer stays behind.
        single: use single precision, whatever that of the examples.
        steps: the ready scheme's solvers take so many Newton steps, and have no open loop.
        offload: "openacc" or "openmp" marks each Fortran routine for a device.

    Returns:
        The path of the file.

    Raises:
        InputError: if the function is not pointwise, or needs something that a file cannot hold.
    """
    path, source = Path(path), str(closure) if isinstance(closure, str | Path) else None
    suffix, is_sea = path.suffix.lower(), source in _ready.SEA_SCHEMES
    has_closure = source in PRESETS or not (is_sea or callable(closure))
    if suffix not in (".c", ".f90", ".csv"):
        raise InputError(f"{path.name} must end in .c (C99), .f90 (Fortran 2008) or .csv (a table)")
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix)):
        raise InputError("`prefix=` must be a letter, then up to 23 letters, digits or underscores")
    if callable(closure) != (examples is not None):
        raise InputError("give `examples=` with a function, and only then")
    if callable(closure) and steps is not None:
        raise InputError("give `steps=` to the solver inside the function")
    if not has_closure and (features or closure_only or suffix == ".csv"):
        raise InputError("a table, `features=` and `closure_only=True` need a closure")
    if suffix == ".csv" and (single or steps is not None):
        raise InputError("a table takes neither `single=True` nor `steps=`")
    if offload is not None and (suffix != ".f90" or offload not in ("openacc", "openmp")):
        raise InputError("`offload=` is openacc or openmp, for a .f90 file")
    refuse_overwrite([path], [None if is_sea else source])
    with jax.enable_x64(True):
        if callable(closure):
            entries = [users_entry(path.stem, closure, examples)]
            header = _provenance.of_function(closure)
        elif has_closure:
            chosen, roughness, header = _closure_of(closure, features or {}, closure_only)
            if suffix == ".csv":
                write_text(path, _ready.table(chosen, roughness, header))
                return path
            entries = _ready.of_closure(chosen, steps, suffix == ".f90")
            entries += [_ready.of_roughness(roughness)] if roughness else []
        else:
            entries, header = [], _provenance.of_function(_ready.SEA_SCHEMES[str(source)])
    entries += [_ready.of_sea(str(source), steps)] if is_sea else []
    printer = Printer(suffix == ".f90", offload)
    write_text(path, source_code(entries, header, printer, prefix, single))
    return path
