"""From observations and options to a problem: each constant's start, bounds and prior."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError, naming
from jaxsl._core.parameters import Param
from jaxsl._numerics.loops import is_traced, namespace, without_gradient
from jaxsl.closures._closure import Closure, follow
from jaxsl.inference._options import Options, spread_of
from jaxsl.inference.model._first_guess import SCALAR_SHARE, guess_roughness
from jaxsl.inference.model._layout import lay_out
from jaxsl.inference.model._model import Model, Slot, slots
from jaxsl.inference.model._parts import Accuracy, Role
from jaxsl.inference.model._site import Site, checked_z0h, sector_edges
from jaxsl.inference.model._vector import (
    Derived,
    Entry,
    Key,
    Search,
    as_search,
    log_ri_cr,
    resolve,
    restricted,
)
from jaxsl.inference.model.observables import STANDARD
from jaxsl.inference.model.terms import FLAW_CONSTANTS, SWITCHES
from jaxsl.inference.model.terms._corrections import Gains
from jaxsl.inference.solve._problem import Problem, Tower
from jaxsl.observations._errors import KINDS, Errors, tail_weight
from jaxsl.observations._levels import height_range, median_over_levels, sensor_keys
from jaxsl.observations._profiles import SURFACE, Profiles, is_given, values_of
from jaxsl.surface.roughness._learned import Roughness

HELD_BY_DEFAULT = ("kappa", "prandtl", "zeta_cap")
# Offsets are searched in K and in g/kg, so that all steps are of order one.
_OFFSET_SCALES = {"theta": 1.0, "theta_surface": 1.0, "q": 1e-3, "q_surface": 1e-3}


def with_displacement(obs: Profiles, options: Options) -> Profiles:
    """The observations with the displacement height of the options, if they have one."""
    if options.d is not None:
        obs = obs.replace(d=options.d if is_traced(options.d) else float(options.d))
    if not (is_traced(obs.d) or math.isfinite(obs.d)):
        raise InputError(f"d is {obs.d}; give the displacement height in m")
    return obs


def given_roughness(obs: Profiles, options: Options) -> Any:
    """The roughness length or model that the user gave, or None."""
    z0m = obs.z0m if options.z0m is None else options.z0m
    if isinstance(z0m, Roughness):
        raise InputError(
            "a learned roughness trains on fluxes, by neural.train(neural.Scheme(...))"
        )
    if z0m is None or isinstance(z0m, eqx.Module) or is_traced(z0m):
        return z0m
    if np.ndim(z0m) or not 0 < z0m < math.inf:
        raise InputError(f"z0m is {z0m}; give one positive length in m, or none to fit it")
    return float(z0m)


def _accuracies(obs: Profiles, options: Options) -> Iterator[tuple[str, Accuracy]]:
    """Each variable's own, with the gains and offsets that the options leave to it."""
    known, flaws = {part.name: part.whole for part in STANDARD} | options.observables, options.flaws
    for name in obs.sensors:
        own = Accuracy(*without_gradient(known[name].accuracy(values_of(obs, name))))
        gain, offset = own.gain, own.offset
        if name == "wind":
            gain = (
                spread_of(
                    flaws is not None if options.gains is None else options.gains, gain, "gains"
                )
                or None
            )
        elif gain is not None:
            gain = None if flaws is None else gain * flaws.flux_gains
        if name == "theta":
            offset = spread_of(options.offsets, offset, "offsets")
        # One sensor's offset is part of each record's level.
        has_offsets = options.offsets and (name in SURFACE or len(obs.sensors[name]) > 1)
        yield name, own._replace(gain=gain, offset=offset if has_offsets and gain is None else None)


def _starting_site(obs: Profiles, options: Options, typical: Any) -> Site:
    given, edges = given_roughness(obs, options), sector_edges(options.sectors)
    if edges and isinstance(given, eqx.Module):
        raise InputError("sectors have a roughness length each; give no roughness model with them")
    keys, accuracies = sensor_keys(obs), dict(_accuracies(obs, options)).items()
    scalars = {"z0h": checked_z0h(options.z0h)}
    if not any(keys[name] for name in SURFACE):
        if options.z0h is not None:
            raise InputError("z0h needs theta_surface or q_surface; give one, or leave z0h out")
    elif options.z0h is None:
        pairs = zip(("z0h", "z0q"), SURFACE, strict=True)
        scalars = {length: SCALAR_SHARE * typical for length, name in pairs if keys[name]}
    return Site(
        **scalars,
        z0m=typical if given is None else given,
        d=obs.d,
        sector_edges=edges,
        sector_z0m=(typical,) * len(edges),
        offsets={key: 0.0 for name, x in accuracies if x.offset is not None for key in keys[name]},
        gains={key: 1.0 for name, x in accuracies if x.gain is not None for key in keys[name]},
        sublayer=options.sublayer,
        nuisance={} if options.flaws is None else dict.fromkeys(FLAW_CONSTANTS, 0.0),
        terms=options.terms,
        observables=options.observables,
    )


def _ground(obs: Profiles, options: Options, site: Site, typical: Any) -> dict[Any, Param]:
    """By path, the declarations of the roughness lengths and the displacement."""
    xp, flaws, lowest = namespace(obs, site.d), options.flaws, height_range(obs)[0]
    fits_z0m = given_roughness(obs, options) is None or bool(site.sector_edges)
    scalar = Param(None, (1e-12, 0.45 * (lowest - site.d)), True, options.z0h is None)
    room = xp.minimum(site.d, -0.5 * lowest), xp.maximum(site.d, 0.95 * lowest)
    displacement = Param(None, room, free=False, scale=1.0)
    if flaws is not None and flaws.displacement and not is_given(obs.d):
        # Over vegetation d is near 7 z0m, and over any ground heights are a few centimetres off.
        prior = 0.0, flaws.displacement * (0.1 + 7 * typical)
        displacement = displacement._replace(prior=prior, free=True)
    z0m = Param(None, (1e-7, 0.9 * (lowest - site.d)), True, fits_z0m)
    return {("roughness",): z0m, ("z0h",): scalar, ("z0q",): scalar, ("d",): displacement}


def _of_part(slot: Slot, whole: Any, obs: Profiles, options: Options) -> Param:
    """A term's or an observable's declaration, as the site and the options adjust it."""
    assert slot.param is not None
    param = slot.param._replace(**whole.adjustments(obs).get(slot.path[-1], {}))
    if slot.role is Role.SENSOR:
        own = dict(_accuracies(obs, options))[whole.variable]
        prior = (1.0, own.gain) if isinstance(whole, Gains) else (0.0, own.offset)
        param = param._replace(per_sensor=whole.variable, scale=_OFFSET_SCALES.get(whole.variable))
        is_off = not is_traced(prior) and not prior[1]
        return param._replace(free=False) if is_off else param._replace(prior=prior)
    if slot.role is Role.OWN or not param.free:
        return param
    switch = SWITCHES.get(slot.name, slot.name)
    # A roughness that is given, or fitted by sector, leaves the direction nothing to do.
    is_idle = switch == "direction" and (
        given_roughness(obs, options) is not None or sector_edges(options.sectors)
    )
    return param.widened(0.0 if is_idle else getattr(options.flaws, switch, 1.0))


def _entries(
    model: Model, obs: Profiles, options: Options, site: Site, typical: Any
) -> dict[Key, Entry]:
    """One site's entries, in the order of the vector."""
    ground, entries = _ground(obs, options, site, typical), {}
    for slot in slots(model):
        value = follow(model, slot.path)
        if slot.role in (Role.CLOSURE, Role.GROUND):
            param = slot.param or Param(positive=value > 0, scale=1.0)
            is_usual = slot.role is Role.CLOSURE and slot.name not in HELD_BY_DEFAULT
            is_free = param.free and is_usual and options.free is None
            param = ground.get(slot.path, param._replace(free=is_free))
        else:
            param = _of_part(slot, follow(model, slot.path[:-1]), obs, options)
        items = list(map(str, range(math.prod(slot.shape)))) if slot.shape else [""]
        if param.per_sensor:
            items = list(sensor_keys(obs)[param.per_sensor])
        elif slot.path == ("roughness",):
            items = site._sectors or [""]
        for item, own in zip(items, namespace(value).ravel(value), strict=True):
            key = Key(slot.name, slot.role, slot.path, slot.owner, item)
            entries[key] = entry = Entry.of(own, param)
            if slot.param and not (is_traced(entry) or entry.lower <= entry.start <= entry.upper):
                raise InputError(
                    f"{key.name} starts at {own}, outside its bounds; start it within them"
                )
    keys = list(entries)
    for name in (*(options.free or ()), *options.also_free):
        entries |= {keys[i]: entries[keys[i]]._replace(is_free=True) for i in resolve(name, keys)}
    priors = {
        k: v for k, v in (options.priors or {}).items() if not _is_derived(k, v, model.closure)
    }
    return restricted(entries, options.bounds or {}, priors)


def _is_derived(name: str, prior: object, closure: Closure) -> bool:
    if not (isinstance(prior, tuple | list | np.ndarray) and len(prior) == 2 + callable(prior[0])):
        raise InputError(f"the prior of {name} is {prior!r}; give (value, standard deviation)")
    return callable(prior[0]) or (name == "ri_cr" and name not in closure.constants)


def _derived(name: str, prior: Any, closure: Closure, start: Any, search: Search) -> Derived:
    """A prior on Ri_cr, which is log-normal, or on a function of the closure."""
    value, spread = prior[-2:]
    if not (is_traced(value, spread) or (0 < spread < math.inf and (value > 0 or len(prior) == 3))):
        raise InputError(f"the prior of {name} needs a possible value and a spread > 0")
    found = (
        Derived(prior[0], closure, 1.0 * value, spread**-2.0)
        if len(prior) == 3
        else Derived(log_ri_cr, closure, namespace(value).log(value), (value / spread) ** 2)
    )
    now, slope = found.at(start, search.coding)
    if not (
        is_traced(now, search) or (np.isfinite(now) and (abs(slope) * search.free > 1e-9).any())
    ):
        raise InputError(
            f"{name} has a prior, but this form has no finite value of it that a free constant "
            "moves; take another form, free more, or remove the prior"
        )
    return found


def _tower(
    closure: Closure, obs: Profiles, options: Options
) -> tuple[Tower, dict[Key, Entry], Site]:
    given, errors = given_roughness(obs, options), options.errors or Errors(estimate=True)
    if unknown := errors.extra.keys() - options.observables.keys():
        raise InputError(
            f"errors has a size for {min(unknown)}, which is no observable of this fit"
        )
    typical = guess_roughness(obs) if given is None or isinstance(given, eqx.Module) else given
    site = _starting_site(obs, options, typical)
    model, index = site.model(closure, obs)
    model = model if is_traced(model) else cast_floats(jax.device_get(model), np.float64)
    entries = _entries(model, obs, options, site, typical)
    records, guess, sizes, undefined = lay_out(model, index, obs, errors, typical)
    is_guessed = [name not in errors.extra for name in obs.extra]
    tower = Tower(
        model,
        dataclasses.replace(records, weight=1.0 * ~undefined),
        guess,
        sizes,
        sizes,
        without_gradient(namespace(obs).nanmin(median_over_levels(obs.ustar), initial=1.0)),
        positions=(),
        estimated=tuple(errors.estimate or x for x in [False] * len(KINDS) + is_guessed),
        is_plain=options.flaws is None,
    )
    return tower, entries, site


def set_up(
    closure: Closure, sites: Mapping[str, Profiles], options: Mapping[str, Options]
) -> tuple[Problem, dict[str, Site]]:
    """The problem in which sites share the closure and nothing else, and each site at its start.

    Every value must be possible, and every extra variable must have its observable.
    """
    towers, entries, starts = [], dict[Key, Entry](), {}
    for name, obs in sites.items():
        with naming(name):
            tower, own, starts[name] = _tower(closure, obs, options[name])
        keys = [key if key.role is Role.CLOSURE else key._replace(site=name) for key in own]
        entries |= dict(zip(keys, own.values(), strict=True))
        towers.append(dataclasses.replace(tower, positions=tuple(map(list(entries).index, keys))))
    (start, search), first = as_search(list(entries.values())), options[next(iter(sites))]
    form = towers[0].model.closure
    derived = [
        _derived(name, prior, form, start, search)
        for name, prior in (first.priors or {}).items()
        if _is_derived(name, prior, form)
    ]
    how = ("optimizer", "mesh", "progress", "forms", "further_starts")
    tail, search = tail_weight(first.loss), search._replace(derived=tuple(derived))
    problem = Problem(tuple(towers), start, search, tail, tail, tuple(entries))
    return problem.replace(**{name: getattr(first, name) for name in how}), starts
