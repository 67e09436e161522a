"""What the site shows of the notebooks. `make docs` checks the built pages in the same way."""

import ast
import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]
site = SimpleNamespace(**runpy.run_path(ROOT / "docs" / "cells.py"))


@pytest.fixture(scope="module")
def code_cells():
    """Each code cell that is not hidden, under its notebook's name and its number."""
    return {
        f"{path.stem}, cell {number}": cell
        for path in (ROOT / "nbs").rglob("[0-9]*.ipynb")
        if ".ipynb_checkpoints" not in path.parts
        for number, cell in enumerate(json.loads(path.read_text("utf-8"))["cells"])
        if cell["cell_type"] == "code" and site.is_shown(cell)
    }


def test_every_listing_parses(code_cells):
    listings = {name: site.listing("".join(cell["source"])) for name, cell in code_cells.items()}
    for path in (ROOT / "nbs").rglob("*.md"):
        blocks = re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
        listings |= {f"{path.name}, block {number}": text for number, text in enumerate(blocks)}
    assert len(listings) > 1000
    for name, text in listings.items():
        ast.parse(text, name)
        assert not re.search(r"^#\||#\| *hide_line", text, re.MULTILINE), name


@pytest.mark.parametrize(
    ("source", "shown"),
    [
        ("#| slow\na = 1\nassert a  #| hide_line\na", "a = 1\na"),
        ("assert (\n    a\n)  #| hide_line\na", "a"),
        ("assert (  #| hide_line\n    a\n)\na", "a"),
        ("for a in b:\n    f(a)\n    assert a  #| hide_line", "for a in b:\n    f(a)"),
        ("for a in b:\n    with a:\n        assert a  #| hide_line\nb", "b"),
    ],
)
def test_hide_line_hides_a_whole_statement(source, shown):
    assert site.listing(source) == shown


def test_every_picture_is_described(code_cells):
    wrong = [
        name
        for name, cell in code_cells.items()
        if len(site.descriptions(cell)) != sum(map(site.is_picture, cell["outputs"]))
    ]
    assert not wrong, "these need one stored picture for each line `#| fig-alt: ...`"


def test_each_picture_of_a_cell_gets_its_own_description():
    outputs = [{"data": {"image/png": "1"}}, {"text": "between"}, {"data": {"image/png": "2"}}]
    source = "#| fig-alt: A map.\n#| fig-alt: A curve.\ndraw()"
    first, second = site.shown_cells(
        {"id": "a", "source": source, "outputs": outputs, "metadata": {}}
    )
    assert (first["source"], first["outputs"], second["outputs"]) == (
        "draw()",
        outputs[:2],
        outputs[2:],
    )
    assert first["metadata"] == {"mystnb": {"image": {"alt": "A map."}}}
    assert second["metadata"] == {
        "mystnb": {"image": {"alt": "A curve."}},
        "tags": ["remove-input"],
    }
