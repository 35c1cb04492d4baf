"""The manual agrees with the package: its names, signatures and flags, its links and its index."""

import ast
import functools
import inspect
import json
import re
from pathlib import Path

import pytest
import typer

import pfjax as pj
from pfjax.cli.main import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tests/*/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# A filter's `prepare` sets these fields.
PREPARED = {"structure", "complete", "noisy", "rough"}


def listed():
    """From each name in the first column of docs/interface.md to its arguments, as written."""
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w.]+)(\(.*?\))?` \|", page[page.index("\n## Models") :], re.M)
    return {name: arguments for name, arguments in rows if name.split(".")[0] != "lik"}


def prose(page):
    """The text of a page or a notebook, without its code."""
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return "\n".join("".join(one["source"]) for one in cells if one["cell_type"] == "markdown")
    return re.sub(r"^ *```.*?^ *```", "", text, flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_interface_lists_exactly_the_public_names():
    bundled = {f"models.{name}" for name in pj.models.__all__}
    assert set(listed()) == set(pj.__all__) - {"models"} | bundled


def test_the_interface_gives_each_signature():
    wrong = []
    for name, arguments in listed().items():
        thing = functools.reduce(getattr, name.split("."), pj)
        if not arguments:
            # Users do not call the exceptions or the abstract bases.
            assert inspect.isabstract(thing) or issubclass(thing, Exception), name
            continue
        real = inspect.signature(thing).parameters
        expected = {
            one.name: (one.kind == one.KEYWORD_ONLY, one.default)
            for one in real.values()
            if one.name not in PREPARED and one.kind != one.VAR_KEYWORD
        }
        written = ast.parse(f"def f{arguments}: pass").body[0].args
        padding = [None] * (len(written.args) - len(written.defaults))
        defaults = [*padding, *written.defaults, *written.kw_defaults]
        found = {}
        for one, node in zip([*written.args, *written.kwonlyargs], defaults, strict=True):
            default = inspect.Parameter.empty if node is None else ast.literal_eval(node)
            default = expected[one.arg][1] if default is ... else default
            found[one.arg] = one in written.kwonlyargs, default
        if list(found.items()) != list(expected.items()):
            wrong.append((name, expected))
    assert not wrong


@pytest.mark.parametrize(
    "page", PAGES + NOTEBOOKS, ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_index_leads_to_every_page_and_notebook():
    assert "(docs/README.md)" in prose(ROOT / "README.md")
    index = prose(ROOT / "docs" / "README.md")
    links = [page.name for page in ROOT.glob("docs/*.md") if page.name != "README.md"]
    links += [f"../notebooks/{notebook.name}" for notebook in NOTEBOOKS]
    assert not [link for link in links if f"({link})" not in index]


def test_the_manual_gives_exactly_the_command_s_flags():
    commands = typer.main.get_command(app).commands.values()
    real = {flag for command in commands for one in command.params for flag in one.opts}
    opposites = {flag for one in commands for each in one.params for flag in each.secondary_opts}
    text = "".join(prose(ROOT / "docs" / name) for name in ("command.md", "data.md"))
    written = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) - {"--help"}
    assert written - opposites == {flag for flag in real if flag.startswith("--")}
