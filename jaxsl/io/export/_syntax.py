"""Each operation and statement in C99 and in Fortran 2008, under JAX's name where it has one."""

import re

_FUNCTIONS = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "gt": ">"}
_NEAREST = "anint({0} / 2) * 2, anint({0}), .not. abs(abs({0} - aint({0})) - 0.5) > 0"

# A name that ends in :i or :b is for integers or for flags. {f} is the f of C's sqrtf.
SYNTAX = {
    **{name: (name + "{f}({0})",) * 2 for name in _FUNCTIONS.split()},
    **{name: (f"{{0}} {sign} {{1}}",) * 2 for name, sign in (_INFIX | {"ge": ">="}).items()},
    "neg": ("-{0}",) * 2,
    "rsqrt": ("1 / sqrt{f}({0})",) * 2,
    "logistic": ("1 / (1 + exp{f}(-{0}))",) * 2,
    "atan2": ("atan2{f}({0}, {1})",) * 2,
    "pow": ("pow{f}({0}, {1})", "{0} ** {1}"),
    "log2": ("log2{f}({0})", "log({0}) / log(2 * {one})"),
    "exp2": ("exp2{f}({0})", "2 ** {0}"),
    "cbrt": ("cbrt{f}({0})", "sign(abs({0}) ** ({one} / 3), {0})"),
    "log1p": ("log1p{f}({0})", "merge(2 * atanh({0} / (2 + {0})), log(1 + {0}), abs({0}) < 0.5)"),
    "expm1": ("expm1{f}({0})", "merge(2 * sinh({0}/2) * exp({0}/2), exp({0}) - 1, abs({0}) < 1)"),
    "abs": ("fabs{f}({0})", "abs({0})"),
    "abs:i": ("{0} < 0 ? -{0} : {0}", "abs({0})"),
    "sign": ("{0} > 0 ? 1 : {0} < 0 ? -1 : {0}", "merge(sign({one}, {0}), {0}, abs({0}) > 0)"),
    "copysign": ("copysign{f}({0}, {1})", "sign({0}, {1})"),
    "floor": ("floor{f}({0})", "merge(aint({0}) - 1, aint({0}), aint({0}) > {0})"),
    "ceil": ("ceil{f}({0})", "merge(aint({0}) + 1, aint({0}), aint({0}) < {0})"),
    "round": ("round{f}({0})", "anint({0})"),
    "rint": ("rint{f}({0})", f"merge({_NEAREST})"),
    "rem": ("fmod{f}({0}, {1})", "mod({0}, {1})"),
    "rem:i": ("{0} % {1}", "mod({0}, {1})"),
    # JAX's maximum and minimum pass NaN on, which neither language's own promises.
    "max": (
        "{0} > {1} || {0} != {0} ? {0} : {1}",
        "merge({0}, {1}, {0} > {1} .or. .not. {0}<={0})",
    ),
    "min": (
        "{0} < {1} || {0} != {0} ? {0} : {1}",
        "merge({0}, {1}, {0} < {1} .or. .not. {0}<={0})",
    ),
    "max:i": ("{0} > {1} ? {0} : {1}", "max({0}, {1})"),
    "min:i": ("{0} < {1} ? {0} : {1}", "min({0}, {1})"),
    # Fortran compilers warn of == between reals.
    "eq": ("{0} == {1}", "{0} <= {1} .and. {0} >= {1}"),
    "ne": ("{0} != {1}", ".not. ({0} <= {1} .and. {0} >= {1})"),
    "eq:i": ("{0} == {1}",) * 2,
    "ne:i": ("{0} != {1}", "{0} /= {1}"),
    "eq:b": ("{0} == {1}", "{0} .eqv. {1}"),
    "ne:b": ("{0} != {1}", "{0} .neqv. {1}"),
    "and:b": ("{0} && {1}", "{0} .and. {1}"),
    "or:b": ("{0} || {1}", "{0} .or. {1}"),
    "not:b": ("!{0}", ".not. {0}"),
    "select:b": ("{0} ? {1} : {2}", "merge({1}, {2}, {0})"),
    "to_real": ("({type}) {0}", "real({0}, {kind})"),
    "to_integer": ("({type}) {0}", "int({0}, {kind})"),
    "read": ("{0}[{1}]", "{0}({1})"),
}
STATEMENTS = {
    "let": ("const {type} {0} = {1};", "{0} = {1}"),
    "set": ("{0} = {1};", "{0} = {1}"),
    "store": ("{0}[{1}] = {2};", "{0}({1}) = {2}"),
    "call": ("{0}({1});", "call {0}({1})"),
    "for": ("for (int {0} = 0; {0} <= {1}; {0}++) {{\n}}", "do {0} = 0, {1}\nend do"),
    "while": ("for (;;) {{\n}}", "do\nend do"),
    "exit": ("if ({0}) break;", "if ({0}) exit"),
    "if": ("if ({0}) {{\n}}", "if ({0}) then\nend if"),
}
# Each type's name, and how its literals end.
TYPES = {
    "float64": (("double", ""), ("real(dp)", "_dp")),
    "float32": (("float", "f"), ("real(sp)", "_sp")),
    "int64": (("long long", "LL"), ("integer(i8)", "_i8")),
    "int32": (("int", ""), ("integer", "")),
    "bool": (("int", ""), ("logical", "")),
}

# These are C's and C++'s keywords, and the names that math.h or a template declares.
_TAKEN = """
auto break case char const continue default do double else enum extern float for goto if inline int
long register restrict return short signed sizeof static struct switch typedef union unsigned void
volatile while asm typeof bool true false class new delete this template operator private public
protected friend virtual namespace using try catch throw and or not xor main printf unix linux i386
errno math_errhandling float_t double_t nan nan_dp nan_sp inf_dp inf_sp low_dp low_sp dp sp i8 c_int
transfer gamma lgamma tgamma j0 j1 jn y0 y1 yn log10 logb ilogb exp10 frexp ldexp modf scalb scalbn
hypot trunc remainder drem finite significand signgam fdim fmax fmin fma isnan isinf"""
_WORDS = re.findall(r"\w+", _TAKEN + str(list(SYNTAX.values())))
RESERVED = frozenset(word + ending for word in _WORDS if word[1:] for ending in ("", "f", "l"))


def syntax(operation: str, kind: str) -> tuple[str, ...] | None:
    """An operation whose first operand is of NumPy's kind f, i or b; None if there is none."""
    return SYNTAX.get(f"{operation}:{kind}", SYNTAX.get(operation))
