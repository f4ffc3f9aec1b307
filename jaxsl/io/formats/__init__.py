"""What each known format or producer says of its files. README.md here gives the keys."""

import functools
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from typing import Any

FLAGS = re.IGNORECASE | re.MULTILINE


@functools.cache
def descriptions(kind: str) -> dict[str, dict[str, Any]]:
    """The descriptions of "tables" or of "grids", under the names of their files."""
    files = sorted((resources.files(__name__) / kind).iterdir(), key=str)
    return {
        f.name[:-5]: tomllib.loads(f.read_text("utf-8")) for f in files if f.name[-5:] == ".toml"
    }


def recognised(kind: str, text: str) -> list[dict[str, Any]]:
    """The descriptions whose marks are in this text of a file's header."""
    return [
        each
        for each in descriptions(kind).values()
        if any(all(re.search(mark, text, FLAGS) for mark in marks) for marks in each["marks"])
        and not re.search(each.get("unless", "(?!)"), text, FLAGS)
    ]


def attribute_lines(attrs: Mapping[Any, Any]) -> str:
    """NetCDF attributes as the lines in which marks are sought."""
    return "\n".join(
        f"{key} = {' '.join(str(value)[:500].split())}" for key, value in attrs.items()
    )
