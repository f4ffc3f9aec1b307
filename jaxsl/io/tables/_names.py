"""What one column's name says. `_heights` settles what only all the names together can say."""

import dataclasses
import functools
import re
import unicodedata

from jaxsl.io.tables._units import (
    HUMIDITIES,
    MEANS,
    SURFACE,
    TEMPERATURES,
    UNITS,
    is_unit,
    unit_named,
)
from jaxsl.io.tables._vocabulary import (
    BOOMS,
    COUNTING,
    LEVELS,
    MAKES,
    NEUTRAL,
    OF_A_SURFACE,
    UNIT_OF,
    VAGUE,
    VARIABLE_OF,
    VETO_OF,
)

_LONGEST_NAME = 200
_LENGTH = r"met(?:er|re)s?|cm|mm|ft|feet|m"
_HEIGHT = re.compile(
    rf"(?P<below>(?<=[\s_(\[@=])-)?(?<!co)(?P<number>\d+(?:[.,p_]\d+(?![.,]\d))?|(?<=[\s_])\.\d+)"
    rf"[\s_]?(?P<unit>{_LENGTH})(?!\d|/|in\b|in_|ax|ean|ph|bar|edian)"
)
_WORD = re.compile(r"h2o|co2|[a-z]+|\d+(?:[.,p]\d+)?|[|%]")
# An averaging period, and the tower of WS_T1_2_1, are no part of the meaning.
_ASIDES = re.compile(
    r"(?<![\d.])\d+[\s_-]?min(?![a-z])|(?<=[a-z]_)[tm]\d_(?=\d[\dx.]*_\d+(?![\dm]))"
)
# These are the numbers of the probes T107 to T110, Pt100 and Pt1000, and Met One's such as 034B.
_MODELS = re.compile(
    r"(?:(?<=(?<![a-z])t)(?=1(?:0[789]|10)(?![\d.]|_?\s?c?m))|(?<![a-z])pt(?=1000?(?![\d.]|\s?c?m))"
    r"|(?<![\d.])(?=0\d\d[a-e](?![a-z])))"
)
# This is an instrument's model in brackets, such as HS100-C.
_TAG = re.compile(
    r"[A-Z]+[a-z]*[- ]?\d{2,}[^/]*|[A-Z]{3,}\d[^/]*|R[23](-\w+)?"
    r"|(?i:[^/]*(sonic|irgason|csat)[^/]*)"
)
_OTHER_GAS = re.compile(r"(?<![a-z])(ch4|n2o|o3|co2?|nh3|so2|no[2x]|methane|ozone)(?![a-z\d])")
_NEUTRAL_WIND = re.compile(r"neutral|^(u|v|ws|wspd|si)_?10_?m?_?n$|^[uv]n_?10$|^10[uv]n$", re.I)
SONIC_VETO = "a sonic temperature is virtual and offset"
_AFFIXES = sorted((w for w in (*NEUTRAL, *VETO_OF) if len(w) > 2 or w == "sd"), key=len)[::-1]


@dataclasses.dataclass(frozen=True)
class Name:
    """The parts of a name such as `Spd80mN_Avg [m/s]`.

    Attributes:
        stem: the words that name the variable.
        digits: the height as written, such as "1_5", in units of `metres`.
        numbers: those without a unit, or else a word such as "upper".
        indexed: something shows that the numbers count channels or levels, or name a model.
        veto: why the column is no mean in the air.
    """

    variable: str | None = None
    stem: str = ""
    digits: str = ""
    metres: float = 1.0
    numbers: tuple[str, ...] = ()
    indexed: bool = False
    unit: str = ""
    boom: str = ""
    veto: str = ""
    unknown: tuple[str, ...] = ()


def plain(text: str) -> str:
    """Lower case, without accents, and with the usual symbols spelled out."""
    text = unicodedata.normalize("NFKD", text.replace("º", "°")).lower()
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    for symbol, word in {"θ": "theta", "σ": "sigma ", "δ": "delta ", "∗": "*", "−": "-"}.items():
        text = text.replace(symbol, word)
    return text.replace("*", " star ")


def veto_in(text: str) -> str:
    """Why a description such as "Std" or "soil temperature" is not of a mean in the air."""
    text = re.sub(r"above.*|\d+[- ]?min\w*|near.surface|water vapou?r", " ", plain(text))
    text = re.sub(r"(high|low)[- ](freq|res|rate|speed|pass|precision|accuracy)", " ", text)
    text = re.sub(r"^(?!.*(number|count))(.*\b(mean|average)\b.*) samples", r"\2", text[:500])
    return next((VETO_OF[word] for word in re.findall("[a-z]+", text) if word in VETO_OF), "")


def is_neutral_wind(name: str, description: str = "") -> bool:
    """Whether a wind's name or description says that it is the one of neutral air."""
    return bool(_NEUTRAL_WIND.search(_without_unit(name)[0].strip()) or "neutral" in description)


def _without_unit(name: str) -> tuple[str, str]:
    """The name without a unit in brackets or at its end, and that unit."""
    brackets = [*re.finditer(r"\[([^\[\]]*)\]|\(([^()]*)\)|\{([^{}]*)\}", name)][::-1]
    for found in sorted(brackets, key=lambda b: len(b[0]) < 4 or not is_unit(b[0][1:-1])):
        inside = found[0][1:-1]
        for part in (inside, *re.split(r"[,;]\s", inside)):
            words = set(_WORD.findall(plain(part)))
            known = all(w in NEUTRAL or w in VETO_OF or w in BOOMS or w[0].isdigit() for w in words)
            is_unit_here = is_unit(part) and part.strip().lower() not in ("1", "s")
            known = known and not re.search("[/°º]", part)  # 1/10 °C is a unit, though unknown.
            vetoed = words & {*VETO_OF} - ({"min"} if "/" in part else set())
            if is_unit_here or not (known or _HEIGHT.search(plain(part)) or vetoed):
                rest = inside.replace(part, " ")
                if not is_unit_here and _TAG.fullmatch(part):
                    return _without_unit(f"{name[: found.start()]} {rest} {name[found.end() :]}")
                return f"{name[: found.start()]} {rest} {name[found.end() :]}", part.strip()
    for found in re.finditer(r"[\s_,/]+|(?=[°º%])", name):
        head, tail = name[: found.start()], name[found.end() :]
        if head and re.search(r"[/°º%\s_-]", tail) and is_unit(tail) and not tail[0].isdigit():
            if tail[0] in "mM" and head[-1].isdigit() and "/" not in tail and "1" not in tail:
                continue  # "80 m S" is a height and a boom.
            return head, tail
    return name, ""


def _pieces(word: str, after_height: bool) -> list[str] | None:
    """A run of letters as known words, so that letter case is never needed: nstd is n, std."""
    if word in VARIABLE_OF or word in NEUTRAL or word in VETO_OF:
        return [word]
    if after_height and word in BOOMS:
        return [word]
    for affix in _AFFIXES:
        if word.endswith(affix) and (rest := _pieces(word[: -len(affix)], after_height)):
            return [*rest, affix]
        if word.startswith(affix) and (rest := _pieces(word[len(affix) :], False)):
            return [affix, *rest]
    return None


def _find_stem(words: list[str]) -> tuple[str, list[str]]:
    """The longest run of words that names a variable, and the other words. | marks the height."""
    runs = []
    for start in range(len(words)):
        for stop in range(start + 1, min(start + 5, len(words)) + 1):
            run = words[start:stop]
            # Wind_4m_dir is one quantity, but what follows in w_3m_d or T_3m_a names a tower.
            parted = "|" in run and (run[0] == "w" or run[-1] in (*BOOMS, *"dhpqrt"))
            stem = "".join(run).replace("|", "")
            if stem in VARIABLE_OF and not parted and "|" not in (run[0], run[-1]):
                rank = (stem != "at", VARIABLE_OF[stem] != "height", len(stem), -start)
                runs.append((rank, stem, start, stop))
    if not runs:
        return "", words
    _, stem, start, stop = max(runs)
    return stem, words[:start] + words[stop:]


def _is_indexed(text: str, unknown: list[str]) -> bool:
    """Whether a number in a name counts something or names a model."""
    for word, gap in re.findall(r"([a-z]*)([\W_]*)(?<![\d.,])\d", re.sub("h2o|co2", "", text)):
        last = (_pieces(word[-40:], False) or [word])[-1]
        subscript = re.search(r"[(\[#]", gap) and word not in ("u", "t", "q", "theta")  # Not U(10).
        if subscript or last in COUNTING or (not gap and last in (*MAKES, *unknown)):
            return True
    return False


def _is_moment(words: list[str], variable: str, stem: str) -> bool:
    """Whether the words before the height multiply quantities, as v_v, u_w_w and w_e do."""
    head = words[: words.index("|")] if "|" in words[1:] else words
    factors = [word for word in head if word == "w" or (word in VARIABLE_OF and len(word) < 4)]
    # The w of a wind, or after a plain name such as Tair or RH, is a boom to the west.
    plain_name = variable in ("air_temperature", "relative_humidity") and stem not in VAGUE
    west = variable in ("wind_speed", "wind_direction") or (plain_name and head[0] != "w")
    vertical = "w" in head and not ("w" in stem and stem in "".join(head))
    return (vertical and not west) or len(set(factors)) < len(factors)


@functools.lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[list[str], tuple[str, ...], str, str]:
    """A name's words, with | for its height; its bare numbers; its plain text; and its unit."""
    text, unit = _without_unit(name if len(name) <= _LONGEST_NAME else "")
    text = _ASIDES.sub(" ", plain(text))
    if found := _HEIGHT.search(text):
        text = f"{text[: found.start()]} | {text[found.end() :]}"
    text = _MODELS.sub(" probe ", text)
    words: list[str] = []
    for word in _WORD.findall(text):
        after_height = bool(words) and (words[-1] == "|" or words[-1][0].isdigit())
        words += (len(word) < 40 and _pieces(word, after_height)) or [word]
    numbers = tuple(word for word in words if word[0].isdigit())
    return [word for word in words if not word[0].isdigit()], numbers, text, unit


@functools.lru_cache(maxsize=4096)
def parse_name(name: str) -> Name:
    """Take a name apart. A word that is not understood is listed, never passed over."""
    if len(name) > _LONGEST_NAME:
        return Name()
    (words, numbers, text, unit), bare = words_of(name), _without_unit(name)[0]
    fluctuates = bool(re.search(r"(?<=[^\W\d_])(['′’](?![a-zA-Z]{2})|\^\d|²)", bare))
    heights = list(_HEIGHT.finditer(_ASIDES.sub(" ", plain(bare))))
    found = heights[0] if heights else None
    stem, rest = _find_stem(words)
    length = unit_named("height", found["unit"]) if found else None
    digits, metres = found["number"] if found else "", UNITS["height"][length or "m"].scale
    if not stem:
        veto = next((VETO_OF[word] for word in words if word in VETO_OF), "")
        return Name(digits=digits, metres=metres, unit=unit, veto=veto)

    variable, veto, booms, unknown = VARIABLE_OF[stem], "", [], []
    for word in rest:
        if not unit and unit_named(variable, word):
            unit = word
        elif variable in SURFACE and word in OF_A_SURFACE:
            continue
        elif word in VETO_OF and not (word == "surface" and variable not in MEANS):
            veto = veto or VETO_OF[word]
        elif word in BOOMS:
            booms.append(word)
        elif word in NEUTRAL or word == "|" or VARIABLE_OF.get(word) == "height":
            continue
        elif word not in VARIABLE_OF:
            unknown.append(word)
        elif VARIABLE_OF[word] != variable or len(word) == 1 or word == stem:
            veto = veto or ("" if word == "wind" else "names two quantities")
    if variable in SURFACE and ({"air", "sonic"} & {*rest} or digits.strip("0.,")):
        veto = "near the surface, and not of it"
    if "sonic" in rest and variable in TEMPERATURES + HUMIDITIES:
        veto = SONIC_VETO
    if variable in ("mixing_ratio", "vapour_density") and _OTHER_GAS.search(plain(name)):
        veto = "another quantity"
    if (("cov" in rest or fluctuates) and variable in MEANS + SURFACE) or _is_moment(
        words, variable, stem
    ):
        veto = "not a mean"
    if variable == "wind_speed" and re.search(r"(?<![a-z])[zw][\s_-]wind", text):
        veto = "another quantity"
    if re.search(r"_\d+_\d+_(\d+|a)_n$", text):
        veto = "a flag or a count"  # After a network's position, N is no boom to the north.
    if len(heights) > 1 or (found and re.search(r"\d-$", plain(name)[: found.start()])):
        veto = veto or "names two heights"
    if found and found["below"]:
        veto = "not in the air"
    levels = () if numbers or digits else tuple(word for word in rest if word in LEVELS)
    return Name(
        variable=variable,
        stem=stem,
        digits=digits,
        metres=metres,
        numbers=numbers or levels,
        indexed=bool(levels) or _is_indexed(text, unknown),
        unit=unit or UNIT_OF.get(stem, ""),
        boom="".join(booms),
        veto=veto,
        unknown=tuple(unknown),
    )


@functools.lru_cache(maxsize=4096)
def parse_among(name: str, known: tuple[tuple[str, str, str], ...], loosely: bool) -> Name | None:
    """The parts of a name that is one of the `known`, if `loosely` with other words after it."""
    words, numbers, _, unit = words_of(name)
    booms = BOOMS - {"w"} if "|" in words else set()
    asides = ({"|"}, {"|", *NEUTRAL} - {"sonic"}, {"|", *NEUTRAL, *booms})
    parts = [([word for word in words if word not in aside], list[str]()) for aside in asides]
    whole = parts[0][0]
    parts += [(whole[:end], whole[end:]) for end in range(len(whole) - 1, 0, -1)]
    for head, rest in parts:
        stem = "".join(head)
        for pattern, variable, implied in known:
            if not re.fullmatch(pattern, stem):
                continue
            tail = " ".join(rest)
            may_be_unit = len(tail) > 1 or loosely or variable.endswith(("temperature", "point"))
            if rest and not unit and may_be_unit and unit_named(variable, tail):
                unit, rest = tail, []
            if loosely or not rest:
                general = parse_name(name)
                vetoes = (VETO_OF.get(word) for word in rest if word not in ("raw", "virtual"))
                return Name(
                    variable,
                    stem,
                    general.digits,
                    general.metres,
                    numbers,
                    indexed=not general.digits,  # A bare number here is seldom in metres.
                    unit=implied or unit,
                    veto=next(filter(None, vetoes), ""),
                    unknown=tuple(rest),
                )
    return None
