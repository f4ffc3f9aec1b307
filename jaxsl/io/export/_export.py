"""`export`: choose the closure, check that it stands alone, and write one file."""

import math
import numbers
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jinja2
import numpy as np

from jaxsl._core import validation
from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl._core.files import refuse_overwrite, write_text
from jaxsl._core.status import Status
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.closures.learned._closure import learned_sides
from jaxsl.inference._result import FitResult
from jaxsl.inference.learn._scheme import Scheme
from jaxsl.inference.learn._train import Trained
from jaxsl.io.export import _curves, _self_test
from jaxsl.io.export._provenance import provenance
from jaxsl.io.export._roughness import Perceptrons, perceptrons
from jaxsl.io.storage._results import preset_or_file
from jaxsl.physics.constants import GRAVITY

_TEMPLATES = {".c": "closure.c.jinja", ".f90": "closure.f90.jinja"}
# The table's zeta is 0.01 sinh(s) for evenly spaced s, out to this size on each side.
_TABLE_REACH, _TABLE_ROWS = 1e4, 4001


def _require_plain_site(fit: FitResult) -> None:
    """Refuse a fit whose fluxes depend on more than the closure and two roughness lengths."""
    lengths = fit.site.z0m, getattr(fit.site, "z0h", None)
    modelled = not all(isinstance(x, numbers.Real | np.ndarray | jax.Array | None) for x in lengths)
    if modelled or fit.site.sublayer is not None:
        part = "roughness is a model or a network" if modelled else "profiles have a sublayer"
        raise InputError(
            f"this fit's {part}, which cannot be exported, and its fluxes would differ without "
            "it; give `closure_only=True` to export phi and psi alone, and supply z0m and z0h"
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
            "hold each feature at one value with `features=`"
        )
    if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in values.values()):
        raise InputError("the values in `features=` must be finite numbers")
    vector = np.array([values[name] for name in scaling], float)
    return closure.with_features(jax.numpy.asarray(vector)) if given else closure, values


def _table(closure: Closure, header: list[str]) -> str:
    zeta = 0.01 * np.sinh(np.linspace(-1, 1, _TABLE_ROWS) * np.arcsinh(100 * _TABLE_REACH))
    rows = _self_test.functions_at(closure, zeta)
    header = [
        *header,
        "U = ustar/kappa (ln(z/z0m) - psi_m(z/L) + psi_m(z0m/L))",
        "theta - theta_surface = theta_star/kappa (prandtl ln(z/z0h) - psi_h(z/L) + psi_h(z0h/L))",
        "Interpolate linearly in zeta = z/L.",
    ]
    lines = [*(f"# {line}" for line in header), "zeta,phi_m,phi_h,psi_m,psi_h"]
    return "\n".join(lines + [",".join(f"{x + 0:.12g}" for x in row) for row in rows]) + "\n"


def _source_code(
    closure: Closure, header: list[str], suffix: str, prefix: str, roughness: Perceptrons | None
) -> str:
    def literal(value: float) -> str:
        return repr(float(value)) + ("_dp" if suffix == ".f90" else "")

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsl.io.export", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["real"] = literal
    curves = _curves.phi_curves(closure)
    return environment.get_template(_TEMPLATES[suffix]).render(
        header=header,
        p=prefix,
        roughness=roughness,
        statuses=list(Status),
        kappa=closure.kappa,
        gravity=GRAVITY,
        limits=validation,
        terms=_curves.TERMS,
        first_x=_curves.FIRST_X,
        last_x=_curves.LAST_X,
        curves=curves,
        offsets=np.cumsum([0] + [len(curve.pieces) for curve in curves]).tolist(),
        pieces=np.concatenate([curve.pieces for curve in curves]).tolist(),
        tolerance=_self_test.tolerance(closure, curves),
        function_cases=_self_test.function_cases(closure).tolist(),
        bulk_cases=_self_test.bulk_cases(closure).tolist(),
    )


def export(
    closure: Closure | FitResult | Scheme | Trained | str | Path,
    path: str | Path,
    *,
    prefix: str = "jaxsl",
    features: Mapping[str, float] | None = None,
    closure_only: bool = False,
) -> Path:
    """Write a closure as one self-contained file of C99 or Fortran 2008, or as a table.

    The code holds phi, psi, the solver of `solve_bulk` with its statuses, the closure's provenance
    and a self-test. It needs no library, and keeps no state. docs/export.md gives its interface.

    Args:
        closure: a `Closure`, a `FitResult`, a preset's name, or the path of a saved fit; or a
            `neural.Scheme`, whose learned roughness becomes one more function of the code.
        path: the file to write. Its suffix chooses the form: .c, .f90 or .csv.
        prefix: starts every public name in the code, so that one program can link several closures.
        features: the value at which to hold each feature of a learned closure, by name.
        closure_only: export the closure although its roughness model or sublayer stays behind.

    Returns:
        The path of the file.

    Raises:
        InputError: if the fluxes depend on something that the file cannot hold.
    """
    path, source = Path(path), str(closure) if isinstance(closure, str | Path) else None
    suffix = path.suffix.lower()
    if suffix not in (*_TEMPLATES, ".csv"):
        raise InputError(f"{path.name} must end in .c (C99), .f90 (Fortran 2008) or .csv (a table)")
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix)):
        raise InputError("`prefix=` must be a letter, then up to 23 letters, digits or underscores")
    refuse_overwrite([path], [source])
    found: Any = preset_or_file(str(closure)) if isinstance(closure, str | Path) else closure
    found = found.scheme if isinstance(found, Trained) else found
    roughness = found.roughness if isinstance(found, Scheme) and not closure_only else None
    is_table, has_network = suffix == ".csv", roughness is not None and bool(roughness.features)
    if is_table and has_network:
        raise InputError(
            "a table cannot hold a learned roughness; export .c or .f90, or give "
            "`closure_only=True` for phi and psi alone"
        )
    fit = found if isinstance(found, FitResult) else None
    if fit and not closure_only:
        _require_plain_site(fit)
    with jax.enable_x64(True):
        chosen = as_closure(found.closure if isinstance(found, FitResult | Scheme) else found)
        if not chosen._in_range():
            raise InputError(f"the constants of {chosen.name} must be positive and finite")
        chosen, held = _held_features(cast_floats(chosen, np.float64), features or {})
        header = provenance(chosen, fit, held, roughness)
        network = perceptrons(roughness) if roughness and has_network else None
        text = (
            _table(chosen, header)
            if is_table
            else _source_code(chosen, header, suffix, prefix, network)
        )
    write_text(path, text)
    return path
