"""The manual's examples run, and what its pages name exists."""

import pkgutil
import re
import runpy
import shlex
from functools import cache
from pathlib import Path

import matplotlib
import pytest
from internals import build_parser

import mwptd_jax as mw
from mwptd_jax import files

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
GUIDES = [ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [README, *GUIDES]


@cache
def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", text(page), re.DOTALL)


def shell_lines(page):
    typed = re.findall(r"^\$ ((?:.*\\\n)*.*\n)", "".join(blocks(page, "console")), re.MULTILINE)
    return "".join([*blocks(page, "sh"), *typed]).replace("\\\n", "").splitlines()


def prose(page):
    return re.sub("```.*?```", "", text(page), flags=re.DOTALL)


def links(page):
    return re.findall(r"\]\((?!http)(.*?)\)", re.sub("`.*?`", "", prose(page)))


def anchors(page):
    """As GitHub makes them. The site's strict build checks its own."""
    headings = re.findall("^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def on_each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.slow
@on_each([page for page in PAGES if blocks(page, "python")])
def test_examples_print_what_the_page_shows(page):
    """`python docs/tools/examples.py PAGE` pastes in new outputs."""
    matplotlib.use("agg")
    refreshed, printed = runpy.run_path(ROOT / "docs/tools/examples.py")["run"](text(page))
    assert printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
    assert refreshed == text(page)


def test_the_readme_shows_its_output():
    assert blocks(README, "text")


@on_each([page for page in PAGES if shell_lines(page)])
def test_commands_parse(page):
    for line in shell_lines(page):
        if line.startswith("mwptd "):
            assert build_parser().parse_args(shlex.split(line, comments=True)[1:]).run


@on_each(PAGES)
def test_links_lead_somewhere(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@on_each(PAGES)
def test_named_functions_import(page):
    for name in re.findall(r"`(?:mw|mwptd_jax)((?:\.\w+)+)", prose(page)):
        pkgutil.resolve_name(f"mwptd_jax{name}")


@on_each(PAGES)
def test_named_files_exist(page):
    folders = "benchmarks|docs|experiments|mwptd_jax|tests"
    made_by_running = {"experiments/checkpoints/"}
    named = set(re.findall(rf"`(?:python )?((?:{folders})/[\w./-]*)", prose(page)))
    assert not [path for path in named - made_by_running if not (ROOT / path).exists()]


def test_named_tests_exist():
    named = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", prose(page))}
    source = "".join(map(text, (ROOT / "tests").rglob("test_*.py")))
    assert named and not named - set(re.findall(r"def (test_\w+)", source))


def test_the_readme_lists_every_page():
    listed = {ROOT / link for link in links(README)}
    assert not [page.name for page in GUIDES if page not in listed]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: mwptd_jax\.(.*)", text(ROOT / "docs/api.md"), re.MULTILINE)
    assert not {*mw.__all__, *(f"files.{name}" for name in files.__all__)} - set(listed)
