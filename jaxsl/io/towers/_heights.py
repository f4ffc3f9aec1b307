"""The heights of columns, judged from all their names together: is 2 a height or a level?"""

import re

from jaxsl.io.meanings._column import Column, in_use
from jaxsl.io.tables._units import HUMIDITIES, MEANS, SURFACE, TEMPERATURES, WINDS

_TALLEST_MAST = 350  # In m. A larger number with no unit is in cm, or no height at all.
_HEIGHT_OF = {"u": WINDS, "t": TEMPERATURES, "q": HUMIDITIES}


def _decimal(digits: str) -> float:
    return float(re.sub("[,p_]", ".", digits))


def _by_variable(columns: list[Column]) -> list[list[Column]]:
    variables = dict.fromkeys(column.variable for column in columns)
    return [[column for column in columns if column.variable == v] for v in variables]


def _underscore_means(columns: list[Column]) -> str | None:
    """Whether the 1 of T_1_5m is whole metres ("point") or numbers a sensor; None if in doubt."""
    pairs = {tuple(c.parsed.digits.split("_")) for c in columns if "_" in c.parsed.digits}
    firsts, seconds = {int(a) for a, _ in pairs}, {b for _, b in pairs}
    if 0 in firsts or any(b[0] == "0" for b in seconds) or seconds <= {"5", "25", "75"}:
        return "point"
    whole = {c.parsed.digits for c in columns}
    could_count = max(firsts) <= len(columns)
    if could_count and all(b[-1] == "0" for b in seconds):
        return "serial"
    if seconds & whole or len(seconds) < len(firsts):  # The second number recurs, as a height does.
        return None
    plain = any("_" not in c.parsed.digits for c in columns)
    rising = [int(b) for _, b in sorted(pairs, key=lambda pair: tuple(map(int, pair)))]
    in_order = rising in (sorted(rising), sorted(rising, reverse=True))
    if not any(b[-1] == "0" for b in seconds) and (plain or not could_count or not in_order):
        return "point"
    return None


def _from_lengths(columns: list[Column]) -> None:
    """Names with a unit of length."""
    underscored = any("_" in column.parsed.digits for column in columns)
    meaning = _underscore_means(columns) if underscored else None
    for family in _by_variable(columns):
        widths = [
            len(c.parsed.digits) for c in family if re.fullmatch(r"[1-9]\d*", c.parsed.digits)
        ]
        for column in family:
            digits = column.parsed.digits
            if "_" in digits and meaning is None:
                column.doubt = f"{digits} could be a decimal, or a sensor's number and a height"
            elif re.fullmatch(r"0\d+", digits) and len(digits) > min(widths, default=99):
                column.doubt = f"{digits} could be {int(digits)} or 0.{digits[1:]}"
            else:
                digits = digits.split("_")[-1] if meaning == "serial" else digits
                column.height = round(_decimal(digits) * column.parsed.metres, 9)
                attached = re.search(rf"[a-zA-Z]{column.parsed.digits}", column.name)  # T1_5m
                if "_" in column.parsed.digits and (meaning == "serial" or attached):
                    column.assumed.add("height")


def _are_levels(numbers: set[str]) -> bool:
    """1, 2, 3 and 1, 2, 4, 5 count sensors; 1, 2, 4 and 2, 10 are heights."""
    if not all(map(str.isdigit, numbers)):
        return False
    levels = {int(number) for number in numbers}
    dense = max(levels) - min(levels) < len(levels) + (min(levels) < 3 and len(levels) > 2)
    return dense and levels != {1, 2, 4} and (len(levels) > 1 or max(levels) < 2)


def _from_bare_numbers(columns: list[Column], measured: set[str], plain: set[str]) -> None:
    """Names such as u10. `measured` are the variables that other names give lengths for.

    `plain` are the stems of names with no number, whose further sensors count on from 2.
    """
    families = _by_variable(columns)
    numbers = [{column.parsed.numbers[0] for column in family} for family in families]
    levels = set().union(*(each for each in numbers if len(each) > 1 and _are_levels(each)))
    for family, own in zip(families, numbers, strict=True):
        padded = any(re.match(r"0\d", n) for n in own) and len(set(map(len, own))) > 1
        counted = _are_levels(own) or own <= levels or family[0].variable in measured
        if own == {str(n + 2) for n in range(len(own))} and family[0].parsed.stem in plain:
            counted = True
        for column in family:
            if counted or padded or max(map(_decimal, own)) > _TALLEST_MAST:
                column.doubt = "the numbers in the names may be levels and not metres"
            else:
                column.height = _decimal(column.parsed.numbers[0])
                column.assumed.add("height")


def _level(column: Column) -> list[str]:
    return [number.lstrip("0") for number in column.parsed.numbers]


def _height_column(column: Column, heights: list[Column]) -> str | None:
    """z3 for ws3; z for U in a long table; z_t rather than z_u for a temperature."""
    found = [h for h in heights if _level(h) == _level(column)]
    own = [h for h in found if column.variable in _HEIGHT_OF.get(h.parsed.boom, ())]
    found = own or [h for h in found if h.parsed.boom not in _HEIGHT_OF]
    return found[0].name if len(found) == 1 else None


def assign_heights(columns: list[Column], default: float | str | None) -> None:
    """Give each column without a height the one its name implies, or say why it has none."""
    heights = in_use(columns, "height")
    open_ = [
        c for c in in_use(columns) if c.height is None and c.variable not in ("height", *SURFACE)
    ]
    if lengths := [column for column in open_ if column.parsed.digits]:
        _from_lengths(lengths)
    wide = any(column.variable in WINDS for column in lengths)
    rest = [column for column in open_ if not column.parsed.digits]
    for column in rest:
        if column.parsed.numbers or not wide:
            column.height = _height_column(column, heights)
        if column.height is None and (column.said.get("sensor_height") or 0) > 0:
            column.height = column.said["sensor_height"]
        if column.height is None and (not column.parsed.numbers or column.variable not in MEANS):
            column.height = default
    bare = [c for c in rest if c.height is None and len(c.parsed.numbers) == 1]
    for column in [column for column in bare if column.parsed.indexed]:
        column.doubt = "the name gives a level, channel, index or model, and no metres"
        bare.remove(column)
    plain = {column.parsed.stem for column in rest if not column.parsed.numbers}
    _from_bare_numbers(bare, {column.variable for column in lengths}, plain)
    for column in open_:
        if column.height == 0 and column.variable in MEANS:
            column.height = None
            column.ignore("at the surface")
