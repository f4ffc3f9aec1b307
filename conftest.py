"""Settings and fixtures for the tests and the docstring examples."""

import contextlib
import re
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--rewrite-examples", action="store_true", help="Refresh the output shown in the manual."
    )


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs(tmp_path_factory):
    """Share them within this run, or between runs if JAX_COMPILATION_CACHE_DIR is set."""
    folder = jax.config.jax_compilation_cache_dir or tmp_path_factory.mktemp("compiled")
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@contextlib.contextmanager
def _precision(float64):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", bool(float64))
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A module makes its arrays on import, before pytest has read its marks."""
    text = collector.path.read_text("utf-8") if isinstance(collector, pytest.Module) else ""
    with _precision(re.search(r"(?m)^pytestmark = .*mark\.float64", text)):
        return (yield)


@pytest.fixture(autouse=True, scope="module")
def _precision_of_module(request):
    with _precision(request.node.get_closest_marker("float64")):
        yield


@pytest.fixture(autouse=True)
def _precision_of_test(request):
    """A test runs in float32, as users do, unless its mark or its `dtype` asks for float64."""
    dtype = getattr(getattr(request.node, "callspec", None), "params", {}).get("dtype")
    with _precision(request.node.get_closest_marker("float64") or dtype is np.float64):
        yield


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


def _without_optimising():
    """For programs that run on a few points, where optimising them is most of the cost."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


compile_quickly = pytest.fixture(_without_optimising, name="compile_quickly")
module_quickly = pytest.fixture(_without_optimising, name="compile_module_quickly", scope="module")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs ../shared/data, observations that may not be redistributed")
    return folder


@pytest.fixture
def run_cli(capsys, monkeypatch):
    """Run `jaxsl ARGUMENTS` in this process; return its exit status, output and error output."""
    from jaxsl.cli import main

    monkeypatch.setattr("jaxsl.cli._terminal._keep_compiled_programs", lambda: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables exhaust the process's memory maps, of which Linux has 65,530.

    Until then the modules share them, and so do not trace and load the same programs again.
    """
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
