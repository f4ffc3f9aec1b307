"""Units as products of symbols with powers, the way that UDUNITS spells them."""

import collections
import functools
import re
import unicodedata
from typing import Any

# Each base symbol has its multiples, and the words for them in the singular.
_SYMBOLS: dict[str, dict[Any, str]] = {
    "m": {1: "m meter metre", 1e3: "km kilometer kilometre", 1e-2: "cm centimeter centimetre"}
    | {1e-3: "mm millimeter millimetre", 0.0254: "in inch inche", 0.3048: "ft foot feet"}
    | {1609.344: "mi mile", 1852: "nmi nauticalmile"},
    "s": {1: "s sec second", 60: "min minute", 3600: "h hr hour", 86400: "d day"},
    "kg": {1: "kg kilogram", 1e-3: "g gram", 1e-6: "mg milligram"},
    "mol": {1: "mol mole", 1e-3: "mmol millimole", 1e-6: "umol micromol micromole"},
    "K": {1: "k kelvin degk degc"},
    "W": {1: "w watt", 1e3: "kw kilowatt", 1e-3: "milliwatt"},
    "J": {1: "j joule", 1e3: "kj kilojoule", 1e6: "mj megajoule"},
    "N": {1: "n newton"},
    "Pa": {1: "pa pascal", 100: "hpa mbar", 1e3: "kpa", 1e4: "dbar decibar", 1e5: "bar"}
    | {101325: "atm atmosphere", 6894.757: "psi"},
}
_WORDS = {
    word: (base, size)
    for base, sizes in _SYMBOLS.items()
    for size, words in sizes.items()
    for word in words.split()
}
_FACTOR = re.compile(r"(/?) ?(\d+ ?)?([a-z]+)([-+]?\d)?(?![a-z\d]) ?")

Dimensions = tuple[frozenset, frozenset]


@functools.lru_cache(maxsize=1024)
def product(text: str) -> tuple[float, Dimensions] | None:
    """The size of a unit in base symbols, and the symbols above and below the line.

    Those are not cancelled, so that g/kg stays distinct from mmol/mol.

    >>> product("mm/min")[1] == product("meters second-1")[1]
    True
    """
    text = unicodedata.normalize("NFKC", text[:80]).replace("mW", "milliwatt").lower()
    text = text.translate(str.maketrans("−–μ_.·⋅", "--u    ", "^[]{}"))
    text = text.replace("**", "").replace("*", " ").replace("nautical ", "nautical")
    text = re.sub(r"\bper\b", "/", text)
    text = re.sub(r"\b(square|cubic) (\w+)", lambda m: f"{m[2]}{2 + (m[1] == 'cubic')}", text)
    text = re.sub(r"/ ?\((.*)\)", lambda m: "/" + "/".join(m[1].split()), text)
    text = " ".join(text.replace("(", " ").replace(")", " ").split())
    if _FACTOR.sub("", text) or not text:
        return None
    size, powers = 1.0, (collections.Counter[str](), collections.Counter[str]())
    for slash, count, word, exponent in _FACTOR.findall(text):
        # Only words have plurals: ms is no metres.
        known = _WORDS.get(word) or (len(word) > 3 and _WORDS.get(word.removesuffix("s")))
        if not known or (count and not (slash and int(count))):
            return None
        power = int(exponent or 1) * (-1 if slash else 1)
        size *= (known[1] * int(count or 1)) ** power
        powers[power < 0][known[0]] += abs(power)
    return size, (frozenset(powers[0].items()), frozenset(powers[1].items()))
