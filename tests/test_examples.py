"""The examples of the README and the manual run, and print what the pages say that they print.

CONTRIBUTING.md gives the conventions. `make docs` runs the notebooks.
"""

import contextlib
import inspect
import io
import operator
import re
import shlex
from pathlib import Path

import jax
import pytest
import typer
from manual import blocks, has_values, is_output, refreshed
from tower_files import PRAIRIE_GRASS

import jaxsl
from jaxsl.cli._app import app, main

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page: page.read_text("utf-8") for page in PAGES}
RUN = ("python", "console")


def name(page):
    return page.relative_to(ROOT).as_posix()


def run_python(block, page, namespace, faults):
    """Return what the block printed, and check the comment on each line that prints."""
    lines, output = TEXTS[page].splitlines(), io.StringIO()

    def checked_print(*values, **options):
        print(*values, **options, file=(own := io.StringIO()))
        output.write(printed := own.getvalue())
        caller = inspect.currentframe().f_back
        if caller.f_code.co_filename == name(page):
            comment = lines[caller.f_lineno - 1].partition("  # ")[2]
            if not has_values(comment, printed):
                faults.append(f"line {caller.f_lineno} shows {comment!r}, but prints {printed!r}")

    namespace["print"] = checked_print
    exec(compile("\n" * block.line + block.text, name(page), "exec"), namespace)
    return output.getvalue()


def run_command(command):
    """Return what a terminal would show."""
    program, *arguments = shlex.split(command, comments=True)
    assert program == "jaxsl", "a console block runs only jaxsl; use an sh block"
    output, precision = io.StringIO(), jax.config.jax_enable_x64
    with (
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        contextlib.suppress(SystemExit),
    ):
        main(arguments)
    jax.config.update("jax_enable_x64", precision)
    # How many lines of progress appear depends on the machine's speed.
    return re.sub(r"(?m)^.*: step \d+, cost .*\n", "", output.getvalue())


def outputs(page, faults):
    """Run a page. Yield where each piece of output stands in its text, and what was printed."""
    namespace, printed = {"__name__": "__main__"}, None
    for block in blocks(TEXTS[page]):
        if block.file:
            Path(block.file).write_text(block.text, "utf-8")
        elif block.language == "text" and block.follows and printed is not None:
            yield block.start, block.end, printed
        elif block.language == "console":
            for step in re.finditer(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", block.text):
                yield block.start + step.start(2), block.start + step.end(2), run_command(step[1])
        is_code = block.language == "python" and not block.file
        printed = run_python(block, page, namespace, faults) if is_code else None


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder but for tower.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setattr("jaxsl.cli._terminal._keep_compiled_programs", lambda: None)
    Path("tower.csv").write_text(PRAIRIE_GRASS)


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(b.language in RUN for b in blocks(TEXTS[p]))], ids=name
)
def test_a_page_shows_what_its_examples_print(page, as_a_user, request):
    text, faults = TEXTS[page], []
    stale = [(a, b, new) for a, b, new in outputs(page, faults) if not is_output(text[a:b], new)]
    for start, end, printed in reversed(stale):
        faults.append(f"the page shows\n{text[start:end]}but the output is\n{printed}")
        text = text[:start] + refreshed(text[start:end], printed) + text[end:]
    if request.config.getoption("--rewrite-examples"):
        page.write_text(text, "utf-8")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_example_is_passed_over_and_commands_have_their_options(page):
    commands = typer.main.get_command(app).commands
    for block in blocks(TEXTS[page]):
        assert block.language not in ("py", "pycon", "python3"), f"line {block.line} never runs"
        for command, rest in re.findall(r"(?m)^jaxsl (\w+)([^#\n]*)", block.text):
            options = {o for p in commands[command].params for o in (*p.opts, *p.secondary_opts)}
            assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= {*options, "--help"}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", re.sub(r"(?s)```.*?```", "", TEXTS[page]))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_names_and_paths_in_a_page_exist(page):
    for dotted in re.findall(r"`jaxsl\.(\w[\w.]*)", TEXTS[page]):
        operator.attrgetter(dotted)(jaxsl)
    paths = re.findall(r"[` ]((?:tests|bench|docs|notebooks|jaxsl)/[\w./-]*\w)", TEXTS[page])
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize(
    ("comment", "printed", "agrees"),
    [
        ("[0, -0.0566] K m/s, in W/m2", "[ 0.  -0.05658]", True),
        ("0.0566", "-0.0566", False),
        ("0.2", "0.26", False),
        ("290.0 K", "290.3", False),
        ("0", "0.3", False),
        ("[0 1]", "[1 0]", False),
        ("1.2e-4, inf, True", "0.000123 inf True", True),
        ("True", "False", False),
        ("700 records", "701", False),
    ],
)
def test_a_wrong_comment_is_noticed(comment, printed, agrees):
    assert has_values(comment, printed) is agrees


def test_wrong_output_is_noticed_and_refreshed():
    printed = "Sound.\n\nbeta  4.59  (2.7 to 7.8)\nz0m  0.01\n"
    assert is_output("Sound.\nbeta 4.6 ...\n...\n", printed)
    for shown in ("Sound.\nz0m 0.01\n", "Sound.\n", "...\nbeta  4.9 ...\n...\n", "Unsound.\n...\n"):
        assert not is_output(shown, printed)
    assert refreshed("...\nbeta  4.9 ...\n...\n", printed) == "...\nbeta  4.59 ...\n...\n"
