"""Where exported code came from, as lines that are safe in any of the files' comments."""

import hashlib
import inspect
import math
import re
import textwrap
from collections.abc import Callable
from types import CodeType

import jax
import numpy as np

from jaxsl._core.version import VERSION
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import PRESETS
from jaxsl.closures.learned._closure import learned_sides, members, weights_of
from jaxsl.inference._result import FitResult
from jaxsl.surface.roughness._learned import Roughness

# A backslash or the trigraph ??/ would join the next line to a C comment, and a preprocessor
# reads /* even in Fortran. In a spreadsheet, a quote or a separator could start a formula.
_ACTIVE = re.compile(r'[\\"]|(?<=\?)\?|(?<=/)\*|\*(?=/)|(?<=[,;]) *[=+@-]')


def comment_lines(paragraphs: list[str]) -> list[str]:
    """Wrap and sign text, with each character that could act as code spelled out as <U+XXXX>."""

    def spelled(characters: str) -> str:
        return "".join(f"<U+{ord(character):04X}>" for character in characters)

    lines = []
    for text in (paragraphs[0], f"Exported by jaxsl {VERSION}.", *paragraphs[1:]):
        text = "".join(c if c.isprintable() else spelled(c) for c in text)
        text = _ACTIVE.sub(lambda found: found[0][:-1] + spelled(found[0][-1]), text)
        lines += textwrap.wrap(text, 96, subsequent_indent="  ") or [""]
    return lines


def _of_form(closure: Closure, features: dict[str, float]) -> list[str]:
    constants = ", ".join(f"{name} = {float(x):.10g}" for name, x in closure.constants.items())
    lines = [f"Closure: {closure.name}"]
    if preset := PRESETS.get(closure.name.removeprefix("neural_")):
        lines.append(f"Form: {preset.source}")
    lines.append(f"Constants: {constants}")
    if any(map(math.isfinite, closure.zeta_range)):
        lines.append("The form was measured for z/L from {:g} to {:g}.".format(*closure.zeta_range))
    if sides := learned_sides(closure):
        weights = np.concatenate([np.ravel(x) for x in jax.tree.leaves(weights_of(closure))])
        where = " and ".join("stable" if side.stable else "unstable" for side in sides)
        lines.append(
            f"Learned in {where} air: an ensemble of {len(members(closure))}, {weights.size} "
            f"weights, SHA-256 {hashlib.sha256(weights.astype('<f8').tobytes()).hexdigest()[:16]}"
        )
    return lines + [f"Feature {name} is held at {value:g}." for name, value in features.items()]


def _of_fit(fit: FitResult) -> list[str]:
    state = "converged" if fit.converged else "NOT converged"
    lines = [f"Fitted to {fit.n_profiles} records; {state}. Estimates, with 95 % intervals:"]
    for name, estimate in fit.parameters.items():
        interval = "{:.4g} to {:.4g}".format(*estimate.interval)
        interval = interval if estimate.determined else "undetermined"
        lines.append(f"  {name} = {estimate.value:.6g} ({interval})")
    return lines + [f"Warning: {warning}" for warning in fit.warnings]


def _of_roughness(roughness: Roughness) -> list[str]:
    lengths = f"z0m = {float(roughness.z0m):.6g} m and z0h = {float(roughness.z0h):.6g} m"
    if not roughness.features:
        return [f"The closure belongs with {lengths}."]
    return [f"The roughness is learned: {lengths}, times factors of these features."] + [
        f"  {number}. {name}: mean {mean:.6g}, scale {scale:.6g}"
        for number, (name, (mean, scale)) in enumerate(roughness.features.items(), 1)
    ]


def of_closure(
    closure: Closure, fit: FitResult | None, features: dict[str, float], roughness: Roughness | None
) -> list[str]:
    """The closure's name, source and constants, and its fit or its roughness if it has one."""
    lines = _of_form(closure, features) + (_of_fit(fit) if fit else [])
    return lines + (_of_roughness(roughness) if roughness else [])


def _global_names(code: CodeType) -> list[str]:
    inner = [x for x in code.co_consts if isinstance(x, CodeType)]
    return [*code.co_names, *(name for x in inner for name in _global_names(x))]


def of_function(function: Callable[..., object]) -> list[str]:
    """The function's name and summary, and the closures and fits that it names itself."""
    name, doc = getattr(function, "__name__", type(function).__name__), inspect.getdoc(function)
    lines, named = [f"Function: {name}", *(doc or "").splitlines()[:1]], []
    if inspect.isfunction(function := inspect.unwrap(function)):
        named = [*inspect.getclosurevars(function).nonlocals.values()]
        named += map(function.__globals__.get, dict.fromkeys(_global_names(function.__code__)))
    for x in named:
        closure = x.closure if isinstance(x, FitResult) else x
        if isinstance(closure, Closure) and not np.ndim(closure.kappa):
            lines += of_closure(closure, None if x is closure else x, {}, None)
    return lines
