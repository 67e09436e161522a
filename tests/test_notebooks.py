"""The notebooks run, are clean, and are the source of every module."""

import os
import re
import shutil
import subprocess
import sysconfig
from collections import Counter
from configparser import ConfigParser
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbdev.config import get_config
from nbdev.doclinks import NbdevLookup

import covnet

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(
    path for path in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts
)
QUICK_START = ROOT / "nbs" / "tutorials" / "00_quickstart.ipynb"
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

DEBRIS = {
    "a local path": r"(?<![\w.:/<-])/(?:home|Users|root|tmp|var|private|work|opt|usr|mnt)/"
    r"|\b[A-Z]:\\\w|site-packages",
    "a warning": r"\w*Warning:|\bWARNING\b",
    "a progress bar": r"\r|\d+%\||\d(?:it/s|s/it|\w+/s\])|\x1b\[\d*[AK]",
}

WIDGET = "application/vnd.jupyter.widget-view+json"
MOVE_SLIDERS = """
for explorer in [shown for shown in Out.values() if isinstance(shown, widgets.Explorer)]:
    before, controls = explorer.picture.value, explorer.controls
    slider = next(control for control in controls.values() if hasattr(control, "step"))
    slider.value = (3 * slider.min + slider.value) / 4 + slider.step
    if "fit" in controls:
        controls["fit"].click()
    print(explorer.model_id, explorer.picture.value != before)
"""


def nbdev(command, *arguments, cwd=ROOT):
    # With IN_TEST set, nbdev-export does nothing and reports success.
    env = {name: value for name, value in os.environ.items() if name != "IN_TEST"}
    program = Path(sysconfig.get_path("scripts")) / f"nbdev-{command}"
    run = subprocess.run([program, *arguments], cwd=cwd, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def faults(output):
    """What is wrong with one stored output."""
    if output["output_type"] == "error" or output.get("name") == "stderr":
        return ["an error or a message on stderr"]
    texts = [output.get("text", "")]
    texts += [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
    text = re.sub(r"base64,[\w+/=]+", "", "\n".join(texts))
    return [fault for fault, pattern in DEBRIS.items() if re.search(pattern, text)]


@pytest.mark.parametrize("path", [p for p in NOTEBOOKS if p != QUICK_START], ids=lambda p: p.stem)
def test_notebook_runs(path, request):
    flags = ["--flags", "slow", "--cell-timeout", "0"] if request.config.getoption("slow") else []
    # The exit status is also 0 when no notebook was found.
    assert "Success." in nbdev("test", path, "--n-workers", "0", *flags)


def test_quick_start_runs_in_a_kernel_and_shows_live_widgets():
    notebook = nbformat.read(QUICK_START, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(MOVE_SLIDERS))
    NotebookClient(notebook, store_widget_state=False).execute()

    bundles = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    shown = [bundle for bundle in bundles if WIDGET in bundle]
    assert len(shown) == 3 and all("image/png" in bundle for bundle in shown)
    redrawn = "".join(output.text for output in notebook.cells[-1].outputs).splitlines()
    assert redrawn == [f"{bundle[WIDGET]['model_id']} True" for bundle in shown]


@each_notebook
def test_notebook_is_valid_and_its_outputs_are_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    found = [
        f"cell {number} holds {fault}"
        for number, cell in enumerate(notebook.cells)
        for output in cell.get("outputs", [])
        for fault in faults(output)
    ]
    assert not found


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("saved to /home/me/model.npz", ["a local path"]),
        (r"C:\Users\me", ["a local path"]),
        ("UserWarning: outside the domain", ["a warning"]),
        (" 40%|####      | 4/10 [00:01<00:02, 3.1it/s]", ["a progress bar"]),
        ("error 9.3 %, 1/N, out/var/report.html, 3 m/s", []),
    ],
)
def test_debris_is_recognised(text, expected):
    assert faults({"output_type": "stream", "name": "stdout", "text": text}) == expected


def test_no_notebook_number_is_used_twice():
    numbers = Counter(int(path.stem.partition("_")[0]) for path in NOTEBOOKS)
    assert not [number for number, count in numbers.items() if count > 1]


def test_nbdev_knows_the_project(monkeypatch):
    monkeypatch.chdir(ROOT)
    (settings := ConfigParser()).read("settings.ini", encoding="utf-8")
    config, stated = get_config(), settings["DEFAULT"]
    assert (config.lib_name, config.version) == (stated["lib_name"], stated["version"])
    assert covnet.__version__ == stated["version"]
    link = NbdevLookup()["covnet.estimator.CovNet"]
    assert link, "the package was installed without its entry point for nbdev: install it again"
    assert link[1] == "covnet/estimator.py"


def test_modules_match_notebooks(tmp_path):
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs", ignore=shutil.ignore_patterns(".*"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    nbdev("export", cwd=tmp_path)

    def modules(root):
        paths = (root / "covnet").rglob("*.py")
        return {
            path.relative_to(root): path.read_text("utf-8")
            for path in paths
            if path.name != "__init__.py"
        }

    exported, kept = modules(tmp_path), modules(ROOT)
    assert not kept.keys() - exported.keys(), "these modules have no notebook"
    stale = [name for name in exported if exported[name] != kept.get(name)]
    assert not stale, "these modules differ from their notebooks: run `make export`"
