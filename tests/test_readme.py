"""The README's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_examples_run():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", README, re.DOTALL):
        exec(block, names)
    # The fields are Brownian sheets, whose leading eigenvalue is known.
    assert 0.8 < names["model"].eigenvalues_[0] / (26 * 4 / 3.1416**2) ** 2 < 1.2
    assert names["std"][0] > 0
    assert np.isfinite(names["result"].values).all()


def test_links_exist():
    targets = re.findall(r"\]\(([^)]+)\)", README)
    assert targets and not [target for target in targets if not (ROOT / target).exists()]
