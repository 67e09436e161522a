"""Programs written against a release keep working.

Each file in `releases` was made at the commit that it is named after. Never regenerate one.
"""

import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

from covnet import cli, study

RELEASES = [json.loads(p.read_text()) for p in (Path(__file__).parent / "releases").glob("*.json")]
NAMES = [item for release in RELEASES for item in release["names"].items()]
FLAGS = [item for release in RELEASES for item in release["flags"].items()]
# The one default that was changed on purpose: the picture now shows what `seed_map` writes.
CHANGED = {"covnet.plots:seed_correlation": {"residual=False": "residual=True"}}


def describe(parameter):
    stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return stars + parameter.name + default


@pytest.mark.parametrize(("path", "arguments"), NAMES, ids=[path for path, _ in NAMES])
def test_a_name_imports_and_takes_its_arguments(path, arguments):
    module, names = import_module(path.split(":")[0]), path.split(":")[1].split(".")
    assert names[0] in module.__all__
    item = reduce(getattr, names, module)
    if arguments is None:
        return
    now = {describe(p): p for p in inspect.signature(item).parameters.values()}
    released = [text.removesuffix(" (keyword)") for text in arguments]
    released = [CHANGED.get(path, {}).get(text, text) for text in released]
    assert set(released) <= set(now), "an argument is gone, or has another default"
    by_place = [text for text in arguments if text in released and not text.startswith("**")]
    assert [text for text, p in now.items() if p.kind < p.KEYWORD_ONLY][: len(by_place)] == by_place
    assert all("=" in text or "*" in text for text in set(now) - set(released))


@pytest.mark.parametrize(("command", "flags"), FLAGS, ids=[command for command, _ in FLAGS])
def test_each_flag_parses(command, flags):
    start = {"study": [], "demo": ["demo"]}.get(command, [command, "in", "-o", "out"])
    parse = study._parse if command == "study" else cli._parser().parse_args
    for flag in flags:
        assert vars(parse([*start, *flag.split()])) != vars(parse(start)), flag
