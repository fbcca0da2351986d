"""Every example script, docstring example and Python block of the manual runs."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sktucker

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# `make docs` runs all but the demo too.
QUICK_SCRIPTS = {"write_an_embedding"}
SCRIPTS = [
    path if path.stem in QUICK_SCRIPTS else pytest.param(path, marks=pytest.mark.exhaustive)
    for path in sorted(ROOT.glob("examples/*.py"))
]


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return done.stdout


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def public_objects(module=sktucker):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public_objects(member) if inspect.ismodule(member) else [member]


@pytest.mark.exhaustive
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example_scripts(script, tmp_path):
    assert run("-W", "ignore:FigureCanvasAgg", script, cwd=tmp_path)


@pytest.mark.matrix("README.md", "recipes.md")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    run("page.py", cwd=tmp_path)


def links(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    return [target for target in re.findall(r"\]\((\S+?)\)", prose) if "://" not in target]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_without_a_build(page):
    built = [ROOT / "build", ROOT / "docs/gallery", ROOT / "docs/names"]
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page
        assert target.exists() and not any(map(target.is_relative_to, built)), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page_and_every_figure_is_shown():
    assert {f"docs/{page.name}" for page in PAGES[1:]} - set(links(PAGES[0])) == {"docs/index.md"}
    shown = {(page.parent / link).resolve() for page in PAGES for link in links(page)}
    assert set(ROOT.glob("docs/figures/*")) <= shown


def test_make_targets_in_the_manual_exist():
    targets = {
        name
        for page in PAGES
        for name in re.findall(r"(?:`|^)make ([a-z-]+)", page.read_text(), re.M)
    }
    assert {"demo", "test"} <= targets
    assert targets <= set(re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.M))


@pytest.mark.parametrize("member", list(public_objects()), ids=lambda member: member.__name__)
def test_docstrings(member, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(member.__doc__, {}, member.__name__, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
    for parameter in inspect.signature(member).parameters:
        assert re.search(rf"^\s*{parameter} : ", member.__doc__, re.MULTILINE)
    assert member.__name__ in (ROOT / "docs/api.md").read_text()
