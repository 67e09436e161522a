"""Quoted figures are those of the result files, and the stored brain pictures are today's."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from covnet import CovNet, datasets
from covnet.fmri import load_bold

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
FIGURE = r"\d[\d,.]*(?: \(\S+ to \S+\))?"
BOLD, BRAIN = "BOLD, a ball", "whole-brain fMRI"


def result(name):
    return pd.read_csv(ROOT / "results" / f"{name}.csv")


def table_under(heading, text):
    """The cells of each row of the first table after a heading."""
    lines = re.search(r"^\|.*?\n\n", text.partition(heading)[2], re.MULTILINE | re.DOTALL)[0]
    return [line.strip("| ").split(" | ") for line in lines.strip().splitlines()[2:]]


def quoted(row):
    """The figures in a row of the README's table, but for the 1 that a ratio is set against."""
    return [figure for figure in re.findall(FIGURE, " ".join(row[1:])) if figure != "1"]


def span(values, digits=2):
    return "{0:.{3}f} ({1:.{3}f} to {2:.{3}f})".format(*values.agg(["mean", "min", "max"]), digits)


def networks():
    """For each data set and method: the top ten over PCA's, and the number of parameters."""
    brain = result("fmri/splits").replace({"PCA, all": "PCA"}).assign(data=BRAIN)
    rows = pd.concat([result("climate/networks"), brain])
    held, sizes = (
        rows.pivot_table(column, "data", "method", sort=False)
        for column in ("top ten, %", "parameters")
    )
    return held.div(held["PCA"], axis=0), sizes


def test_the_readme_quotes_the_studies():
    held, sizes = networks()
    kept, smaller = held["deepshared"], sizes["deepshared"] / sizes["default"]
    score = result("fmri/splits").pivot_table("score", "split", "method")
    errors = result("prediction/new_fields").pivot_table("rmse", ["data", "task"], "method")
    kriging = errors["covnet"] / errors["Gaussian process"]
    ours = result("prediction/fills").set_index("data")["covnet"]
    rivals = result("prediction/rival_fills").set_index("data")
    fills = ours / rivals.pop("our DINEOF"), ours / rivals.min(axis=1)
    pcas = score[["calibrated PCA", "PCA, best rank"]].mean()
    rows = table_under("## How good", README)
    assert [quoted(row) for row in rows if "benchmarks/" not in row[0]] == [
        [span(kept.drop(BRAIN)), f"{kept[BRAIN]:.2f}"],
        [span(smaller.drop(BRAIN)), f"{smaller[BRAIN]:.3f}"],
        [span(score["default"], 3), *pcas.map("{:.3f}".format)],
        [span(kriging.drop(BOLD))],
        [span(ratio.drop(BOLD)) for ratio in fills],
        [f"{np.mean(ratio[BOLD]):.2f}" for ratio in (kriging, *fills)],
    ]


def test_the_readme_quotes_the_coverage():
    covered = [result("prediction/fills")["covered"]]
    for name, case in ("new_fields", "task"), ("places", "stations"):
        rows = result(f"prediction/{name}").query("method == 'covnet'")
        covered.append(rows.groupby(["data", case])["covered"].mean())
    assert "cover {:.0f} to {:.0f} %".format(*pd.concat(covered).agg(["min", "max"])) in README


def test_the_readme_quotes_whole_cells_of_the_benchmarks_that_it_links():
    rows = [row for row in table_under("## How good", README) if "benchmarks/" in row[0]]
    assert rows
    for row in rows:
        table = (ROOT / re.search(r"\((benchmarks/.*?)\)", row[0])[1]).read_text("utf-8")
        assert quoted(row) and set(quoted(row)) <= {cell.strip() for cell in table.split("|")}


def test_choosing_a_model_quotes_the_studies():
    page = (ROOT / "nbs" / "reference" / "choosing.md").read_text("utf-8")
    held, sizes = (table[["deepshared", "default"]] for table in networks())
    cells = pd.concat([held.map("{:.2f}".format), sizes.map("{:,.0f}".format)], axis=1)
    assert table_under("## The default or a network", page) == cells.reset_index().values.tolist()


@pytest.fixture
def example_run(request, monkeypatch):
    """The example's paths. It is downloaded only under --slow; `make demo` leaves it cached."""
    if not request.config.getoption("slow"):
        monkeypatch.setattr(datasets, "_download", lambda *_: pytest.skip("needs the example run"))
    return datasets.example_bold()


def test_the_brain_pictures_show_todays_fit(example_run):
    shares = CovNet(residual="white").fit(load_bold(*example_run)).explained_variance_ratio_
    stored = result("fmri/pictured")["share"]
    assert_allclose(stored, shares[:3], rtol=2e-3, err_msg="run the fMRI study's slow cells")
    with Image.open(ROOT / "nbs" / "images" / "eigenfunctions.png") as picture:
        stored = np.array(picture.info["Shares"].split(), float)
    assert_allclose(stored, shares[:2], rtol=2e-3, err_msg="run docs/picture.py")


def test_the_headline_score_is_todays(example_run):
    held = np.arange(260) // 26 % 5 == 0
    train, test = (load_bold(*example_run, sample_mask=keep) for keep in (~held, held))
    stored = result("fmri/splits").set_index(["split", "method"]).loc[(1, "default"), "score"]
    assert_allclose(CovNet(residual="white").fit(train).score(test.values), stored, rtol=2e-3)
