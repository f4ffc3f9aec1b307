"""The folder in which the commands keep compiled programs between runs.

JAX never replaces an entry that was cut short, and bounds a cache only with a further package. Both
are therefore done here, and only in jaxsl's own folder.
"""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

MOST_BYTES = 300 * 2**20
_FAILURE = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


def trim(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may have deleted it.
            facts = path.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            _delete(path)


def _delete(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def heal_on_failure(folder: Path) -> None:
    """Where JAX would warn of an entry, delete those of that function. They are compiled anew."""
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
        if failure := re.match(_FAILURE, str(message)):
            for path in folder.glob(f"{glob.escape(failure[1])}-*-cache"):
                _delete(path)
        else:
            show(message, *where, **more)

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = heal_or_show


def keep_compiled_programs() -> None:
    """Use the folder, unless JAX has been given another."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsl"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):  # With no home, or a read-only one, each run compiles.
            return
        if os.access(folder, os.W_OK):
            trim(folder)
            heal_on_failure(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
