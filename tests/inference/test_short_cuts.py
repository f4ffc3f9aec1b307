"""The short cuts of the fit's kernel, against the same derivatives taken plainly."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxsl
from bench.towers import bulk_records, clean_tower
from jaxsl._core.arrays import cast_floats
from jaxsl.closures._closure import follow
from jaxsl.inference._options import Options
from jaxsl.inference.model._model import anonymous, unpack
from jaxsl.inference.model._readings import residuals
from jaxsl.inference.solve._forms import AnyForm, as_any_form, forms_of
from jaxsl.inference.solve._jacobian import misfit_jacobian
from jaxsl.inference.solve._setup import set_up

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("compile_module_quickly")]

PRESETS = {name: anonymous(jaxsl.closure(name)) for name in jaxsl.closure_names()}
FORMS = forms_of(PRESETS.values(), records=1)
ZETA = np.array([-3.0, -0.2, -1e-4, 0.0, 1e-4, 0.1, 0.9])


@jax.jit
def values_and_slopes(form, constants, direction, zeta):
    def functions(constants, zeta):
        def leaves(closure):
            return [follow(closure, path) for path in form._paths().values()]

        ends = np.cumsum([np.size(leaf) for leaf in leaves(form)])[:-1]
        parts = zip(jax.numpy.split(constants, ends), leaves(form), strict=True)
        closure = eqx.tree_at(leaves, form, [part.reshape(np.shape(old)) for part, old in parts])
        return closure.phi_m(zeta), closure.phi_h(zeta), closure.layer_m(zeta, 0.01)

    return jax.jvp(functions, (constants, zeta), (direction, 0.5 * zeta))


@pytest.mark.parametrize("name", PRESETS)
def test_the_closure_of_any_form_is_the_preset(name):
    preset = PRESETS[name]
    constants = np.array(list(preset.constants.values()), float)
    direction = constants * np.random.default_rng(0).normal(size=len(constants))
    expected = values_and_slopes(preset, constants, direction, ZETA)
    common, is_real = as_any_form(preset, FORMS, len(constants))
    assert isinstance(common, AnyForm) and is_real.sum() == len(constants)
    index = np.cumsum(is_real) - 1
    for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 2e-4)):
        given = cast_floats((common, constants[index], direction[index], ZETA), dtype)
        np.testing.assert_allclose(values_and_slopes(*given), expected, tolerance, tolerance)


class Odd(jaxsl.Term):
    size: float = jaxsl.param(0.1, per_sensor="wind")

    def reading(self, variable, value, z, record):
        return value + self.size * value.mean() if variable == "wind" else value

    def roughness(self, z0m, record):
        return z0m**1.2


def sites():
    direction = np.linspace(0, 359, 12)
    tower = clean_tower(12).replace(wind_direction=direction)
    moist = bulk_records(12, z0m=0.03, z0h=4e-4, z0q=1e-3, heights=(2.0, 10.0))
    models = {
        "z0m": jaxsl.roughness.Charnock(),
        "z0h": jaxsl.roughness.Zilitinkevich(),
        "sublayer": jaxsl.roughness.Sublayer(5.0),
    }
    return {
        "a rose and humidity": (jaxsl.datasets.prairie_grass()[20:32], {}),
        "sectors, plain": (tower, {"sectors": [0, 180], "nuisance": False, "gains": True}),
        "the surface": (moist.replace(wind_direction=direction), {}),
        "roughness models": (moist, models),
        "a term that mixes sensors and bends z0m": (tower, {"terms": {"odd": Odd()}}),
    }


@pytest.mark.parametrize("name", sites())
def test_shared_directions_give_the_whole_jacobian(name):
    (obs, options), preset = sites()[name], PRESETS["holtslag_debruin1988"]
    problem = set_up(preset, {"": obs}, Options(**options).by_site({"": obs}))[0]
    tower, coding = problem.towers[0], problem.search.coding
    vector = problem.start + 0.02 * np.random.default_rng(0).random(len(problem.keys))

    def misfits(vector):
        return residuals(unpack(tower.model, vector, coding), tower.records, tower.guess)

    expected = np.moveaxis(jax.jit(jax.jacfwd(misfits))(vector), -1, 0)
    assert np.isfinite(expected).all()
    forms = forms_of([preset, PRESETS["dyer1974"], PRESETS["grachev2007"]], len(obs))
    common, is_real = as_any_form(preset, forms, len(vector))
    index, model = np.cumsum(is_real) - 1, dataclasses.replace(tower.model, closure=common)
    found = jax.jit(misfit_jacobian)(
        model, vector[index], coding.taking(index), tower.records, tower.guess
    )
    np.testing.assert_allclose(found[is_real], expected, rtol=1e-9, atol=1e-9)
    assert not found[~is_real].any()
