"""Any function of jax.numpy is printed faithfully, or is refused with its primitive and line."""

import inspect
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsl
from bench.export import COMPILERS, TOLERANCES, Host, build, errors
from jaxsl import InputError

pytestmark = pytest.mark.usefixtures("compile_quickly", "compilers")

EDGES = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 1.5, 2.5, -3.5, 1e-12, -1e-12, 3e9, -1e20, 40.0]
EDGES += [np.nan, np.inf, -np.inf]
MATRIX = np.random.default_rng(0).normal(size=(3, 5, 6))


def elementary(x, y, flag, n):
    names = "sqrt exp exp2 log log1p expm1 cbrt tanh arcsinh arccosh arctanh arctan arcsin arccos"
    names += " floor ceil rint trunc sign abs square isfinite isnan isinf signbit"
    whole, small = x.astype(jnp.int32), jnp.clip(x, -5, 5)
    return [
        *(getattr(jnp, name)(x) for name in names.split()),
        *(f(small) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, lax.erf, lax.erfc)),
        *(f(x, y) for f in (jnp.maximum, jnp.minimum, jnp.fmax, jnp.arctan2, jnp.hypot)),
        *(f(x, y) for f in (jnp.equal, jnp.not_equal, jnp.less_equal, jnp.logaddexp)),
        *(f(small, 0.75) for f in (jnp.fmod, jnp.mod, jnp.floor_divide)),
        *(x**k for k in (0, 3, -2)),
        *(lax.rsqrt(x), lax.round(x), jax.nn.sigmoid(x), jnp.abs(x) ** y, jnp.copysign(2.0, y)),
        *(
            jnp.clip(whole, -(2**31) + 1),
            n // 3,
            n % 3,
            lax.div(np.int32(7), n),
            abs(n),
            jnp.sign(n),
            n * x,
        ),
        *(flag ^ (x > y), flag & ~(n == 1), flag + y, jnp.where(flag, jnp.inf, -jnp.inf)),
        jnp.select([x < 0, x < 1], [y, 2 * y], -1.0),
    ]


def arrays(x, y, flag, n):
    x, y = jnp.clip(jnp.nan_to_num(x), -3, 3), jnp.tanh(jnp.nan_to_num(y))
    table = jnp.asarray(MATRIX, x.dtype)
    v = jnp.sin(x * jnp.arange(1, 7)) + y
    m = jnp.einsum("bij,j->ib", table, v)
    deep = v
    for _ in range(200):
        deep = 0.99 * deep + 0.01 * x
    parts = [
        jnp.stack([x, y]) @ jnp.array([[x, 1.0], [2.0, y]]),
        jnp.einsum("bij,ib->b", table[:, :, :2], m),
        jnp.concatenate([v[::-2], jnp.pad(v[1:3], 1, constant_values=x), jnp.tile(m[0], 2)]),
        m.T.reshape(5, 3)[1:, 1],
        *jnp.split(v, [2]),
        *(m.max(axis=0), m.min(), v.prod(), jnp.cumsum(m, axis=0)[3], lax.cummax(v, reverse=True)),
        *(v.argmax(), m.argmin(axis=1), (v > 0).any(), (m > -3).all(), deep.sum()),
        *(v[n], table[n, 1], v.at[n].get(mode="fill", fill_value=7.0), v[jnp.array([n, 2, -n])]),
        *(
            v.at[n].set(y),
            v.at[jnp.array([n, 1, 1])].add(x),
            lax.dynamic_update_slice(v, m[0], (n,)),
        ),
        jnp.take_along_axis(m, jnp.clip(n + jnp.arange(5)[:, None], 0, 2), axis=1),
        jnp.interp(x, jnp.linspace(-2, 2, 6), v),
        jnp.polyval(table[0, 0], x),
        jnp.sort(table[0, 0])[2] + jax.random.normal(jax.random.key(0), dtype=x.dtype),
        jax.grad(lambda v: jnp.tanh(table[1] @ v)[n] * v[::2].sum())(v),
    ]
    return list(jnp.concatenate([jnp.ravel(part).astype(x.dtype) for part in parts]))


@jax.jit
def halvings(x):
    return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))


def counting(state):
    return state[0] + 1, jnp.cos(state[1]) + state[0]


def control(x, y, flag, n):
    x, y = jnp.clip(jnp.nan_to_num(x), -50, 50), jnp.tanh(jnp.nan_to_num(y))
    v = x * jnp.arange(5)

    def swap(state, k):
        a, b, u, w = state
        return (b, a + k * y, w[::-1], u + a), (a, u[:2])

    ends, (firsts, rows) = lax.scan(
        swap, (x, y, v, -v), jnp.arange(3.0, dtype=x.dtype), reverse=True
    )
    branches = [lambda: (v, x), lambda: (v * y, y), lambda: (jnp.ones_like(v), halvings(x)[0])]
    found = [
        *(ends, firsts, rows, halvings(x), halvings(3 * y)[1], jax.vmap(halvings)(v)),
        lax.switch(n, branches),
        [lax.while_loop(lambda s: s[0] < 5, counting, (np.int32(k), y)) for k in (2, 5, 7)],
        jnp.sin(lax.scan(lambda c, _: (jnp.sin(c), None), y, length=1)[0]),
        lax.cond(flag, jnp.sin, lambda a: lax.fori_loop(0, n, lambda _, b: b * y + 1, a), x),
        jax.jvp(jax.checkpoint(jax.nn.softplus), (y,), (x,)),
        jax.jit(lambda a, b: (a * b, b, 2.0, jnp.sort(a)))(v, y)[:3],
        lax.platform_dependent(y, cpu=jnp.cos, default=jnp.sin),
    ]
    return [x for leaf in jax.tree.leaves(found) for x in jnp.ravel(leaf)]


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (elementary, np.float64),
        (elementary, np.float32),
        (arrays, np.float64),
        (control, np.float32),
    ],
)
def test_both_languages_do_what_jax_does(function, dtype, tmp_path):
    x, y = (grid.ravel().astype(dtype) for grid in np.meshgrid(EDGES, EDGES))
    counts = np.arange(x.size, dtype=np.int32)
    given = {"x": x, "y": y, "flag": counts % 2 == 0, "n": counts % 19 - 9}
    with jax.enable_x64(dtype == np.float64):
        expected = jax.device_get(
            jax.jit(lambda a: lax.map(lambda a: function(*a), a))(tuple(given.values()))
        )
    for suffix in COMPILERS:
        path = jaxsl.export(function, tmp_path / f"f{suffix}", examples=given)
        checks = ["-fcheck=all"] * (suffix == ".f90")
        host = Host(path, "jaxsl_f", list(given.values()), expected, "-O1", *checks)
        found = {
            k: errors([a], [b]) for k, (a, b) in enumerate(zip(host.run(), expected, strict=True))
        }
        assert {k: e for k, e in found.items() if e[0] or e[1] > TOLERANCES[dtype] / 100} == {}
        assert host.library.jaxsl_f_self_test() == 0


class Pair(NamedTuple):
    up: float
    down: float


@pytest.mark.parametrize(
    ("function", "examples", "signature"),
    [
        (
            lambda b, a: (a, b),
            {"a": 1, "b": [2, 3]},
            "double a, double b, double *out0, double *out1",
        ),
        (lambda a: {"z": a, "a": a > 0}, {"a": np.float32(1)}, "float a, float *z, int *a_1"),
        (
            lambda a, b: Pair(1.0, -a),
            {"a": 1.0, "b": True},
            "double a, int b, double *up, double *down",
        ),
        (lambda a: {"p": Pair(a, None)}, {"a": np.arange(2)}, "int a, int *p_up"),
    ],
)
def test_the_examples_and_the_results_make_the_signature(function, examples, signature, tmp_path):
    with jax.enable_x64(False):
        paths = [
            jaxsl.export(function, tmp_path / f"my-own{x}", examples=examples) for x in COMPILERS
        ]
    assert f"void jaxsl_my_own({signature});" in paths[0].read_text()
    assert "pure elemental subroutine jaxsl_my_own(" in paths[1].read_text()
    for path in paths:
        build(path, "-c")


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.norm(jnp.array([x, 1 - x])),
        lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([1.0, 4.0, 2.0])),
        lambda x: lax.while_loop(lambda y: jnp.any(y > 1), lambda y: jnp.where(y > 1, y / 2, y), x),
    ],
)
def test_small_arrays_and_loops_are_not_taken_for_a_mixing_of_points(function, tmp_path):
    x = np.array([0.3, 1.7, 5.0])
    path = jaxsl.export(function, tmp_path / "f.c", examples={"x": x})
    np.testing.assert_allclose(Host(path, "jaxsl_f", [x], [x]).run()[0], list(map(function, x)))


def test_single_precision_can_be_asked_for(tmp_path):
    path = jaxsl.export(lambda x: x / 3, tmp_path / "f.c", examples={"x": 1}, single=True)
    assert "void jaxsl_f(float x, float *out0);" in path.read_text()
    assert "double" not in path.read_text()


def test_two_files_link_together_and_the_self_test_notices_damage(tmp_path):
    for name in "ab":
        path = jaxsl.export(lambda x: 0.4 * x, tmp_path / f"{name}.c", examples={"x": [1, 2, 0]})
    build(path, "-fPIC", "-shared", "a.c", "-o", "both.so")
    path.write_text(path.read_text().replace("0.4 * ", "0.4001 * "))
    assert Host(path, "jaxsl_b", [np.ones(1)], [np.ones(1)]).library.jaxsl_self_test() == 2


KANSAS = jaxsl.closure("businger1971")


def test_the_header_describes_the_closures_that_a_function_names(tmp_path):
    own = jaxsl.closure("dyer1974", beta_m=6.5)

    def slopes(zeta):
        return own.phi_m(zeta), jax.grad(lambda x: KANSAS.phi_m(x))(zeta)

    text = jaxsl.export(slopes, tmp_path / "f.c", examples={"zeta": 0.1}).read_text()
    for part in ("Function: slopes", "Closure: businger1971", "beta_m = 6.5,", "_beta_m = 6.5;"):
        assert part in text


def test_a_users_text_stays_in_its_identifier_or_comment(tmp_path):
    odd = 'Süd */ x /* ??/\n#error\r\nend module &\u2028"; {{ p }} ' + "y" * 300 + "\\"
    names = [odd, odd + "z", "double", "T", "t", "max", "dp", "1", "", "NAN", "jaxsl_f", "gamma"]

    def inner(constants, x):
        return sum(value * x for value in constants.values())

    def function(**given):
        return {name: jax.jit(inner)(dict.fromkeys(names, 0.5), x) for name, x in given.items()}

    inner.__name__ = function.__name__ = function.__doc__ = odd
    given = {name: np.array([k + 1.0]) for k, name in enumerate(names)}
    for suffix in COMPILERS:
        path = jaxsl.export(function, tmp_path / f"f{suffix}", examples=given)
        text = path.read_text("utf-8")
        assert "Süd" in text and not re.search(r"/\*|\?\?/|\\\n|(?m:^#error)", text)
        host = Host(path, "jaxsl_f", list(given.values()), list(given.values()), "-cpp")
        np.testing.assert_allclose(host.run(), 6 * host.inputs)


@pytest.mark.parametrize(
    ("function", "primitive", "reason"),
    [
        (lambda x: x - x.mean(), "reduce_sum", "not pointwise"),
        (lambda x: jnp.cumsum(x), "cumsum", "not pointwise"),
        (lambda x: jnp.roll(x, 1), "slice", "not pointwise"),
        (lambda x: jnp.flip(x), "rev", "not pointwise"),
        (lambda x: jnp.sort(x), "sort", "not pointwise"),
        (lambda x: lax.scan(lambda a, b: (a + b, a), 0.0, x)[1], "scan", "not pointwise"),
        (lambda x: jnp.dot(x, x) * x, "dot_general", "not pointwise"),
        (lambda x: x / jax.jit(jnp.max)(x), "reduce_max", "not pointwise"),
        (lambda x: jnp.sort(jnp.stack([x, -x]), axis=0)[0], "sort", "cannot be printed"),
        (lambda x: jnp.abs(lax.complex(x, x)), "complex", "cannot be printed"),
        (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback", "cannot be printed"),
        (lambda x: (jax.debug.print("{}", x), x), "debug_", "cannot be printed"),
    ],
)
def test_a_refusal_names_the_primitive_and_the_line(function, primitive, reason, tmp_path):
    line = inspect.getsourcelines(function)[1]
    with pytest.raises(InputError, match=rf"`{primitive}.*programs.py:{line}\b.*{reason}"):
        jaxsl.export(function, tmp_path / "f.c", examples={"x": [1.0, 2.0]})
    assert not list(tmp_path.iterdir())


def test_a_refusal_inside_a_closure_names_the_sides_own_line(tmp_path):
    class Special(jaxsl.Side):
        def phi(self, zeta):
            return jax.scipy.special.digamma(zeta + 3)

    closure, line = jaxsl.Closure(Special()), inspect.getsourcelines(Special.phi)[1] + 1
    with pytest.raises(InputError, match=rf"`digamma` at .*programs.py:{line}\b"):
        jaxsl.export(closure.phi_m, tmp_path / "f.f90", examples={"zeta": 0.1})


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (jnp.sin, {}, "give `examples=`"),
        (lambda x: x, {"examples": {"y": 1}}, "argument: 'x'"),
        (lambda x: x, {"examples": {"x": []}}, "at least one case"),
        (lambda x: x, {"examples": {"x": "calm"}}, "takes real numbers"),
        (lambda x, y: x, {"examples": {"x": [1, 2], "y": [1, 2, 3]}}, "broadcast"),
        (lambda x: x * jnp.ones(3), {"examples": {"x": 1}}, r"out0 is float64\[3\]"),
        (lambda x: None, {"examples": {"x": 1}}, "returns nothing"),
        (lambda x: x, {"examples": {"x": 1}, "steps": 2}, "to the solver"),
        (lambda x: x, {"examples": {"x": 1}, "offload": "openmp"}, "for a .f90 file"),
        (lambda x: x, {"examples": {"x": 1}, "prefix": "nan"}, "nan_dp is taken"),
    ],
)
def test_a_mistaken_call_is_told_its_cure(function, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        jaxsl.export(function, tmp_path / "dp.c", **options)
