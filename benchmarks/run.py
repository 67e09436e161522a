"""Measure speed and memory, and write the tables in benchmarks/results/. Use an idle machine."""

import argparse
import os
import platform
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

from common import apart, spread, table

BRAIN, SCANS = (64, 64, 33), 225
RECIPE = {"solver": "paper", "calibrate": False, "fit_noise": False}
WHITE = {"residual": "white"}
ROUNDS, BRAIN_ROUNDS = 5, 11


def _call(name: str, *arguments: Any) -> Any:
    return getattr(import_module("measure"), name)(*arguments)


def measure(name: str, *arguments: Any) -> Any:
    """Call a function of measure.py in a new process."""
    return apart(_call, name, *arguments)


def solver() -> str:
    network = {"architecture": "deepshared", "n_basis": 20, "depth": 2}
    recipe = "paper recipe, 10,000 epochs (from 250)"
    fits = {
        recipe: ("CovNet", network | RECIPE | {"max_iter": 250}),
        "fast solver": ("CovNet", network),
        "fast solver, `calibrate=False`": ("CovNet", network | {"calibrate": False}),
        "`CovNet()`, for comparison": ("CovNet", {}),
    }
    seconds = measure("take_turns", fits, 500, (25, 25), ROUNDS)
    # Only the epochs grow to the full recipe, and not what a fit does once.
    once = {recipe: ("CovNet", network | RECIPE | {"max_iter": 1})}
    setup = median(measure("take_turns", once, 500, (25, 25), ROUNDS)[recipe])
    seconds[recipe] = (seconds[recipe] - setup) * 10_000 / 249 + setup
    rows = [
        [name, f"{median(s):.2f}", spread(seconds[recipe] / s, 0)] for name, s in seconds.items()
    ]
    return table(["", "seconds", "times faster"], *rows)


def costs() -> str:
    fits = {"empirical": ("Empirical", {}), "best separable": ("BestSeparable", {})}
    for name in ("shallow", "deep", "deepshared"):
        fits[name] = "CovNet", {"architecture": name, "n_basis": 10, "calibrate": False}
    fits["multiscale, white residual"] = "CovNet", {"architecture": "multiscale", **WHITE}
    shapes = [(25, 25), (50, 50), (15, 15, 15)]
    seconds = [measure("take_turns", fits, 500, shape, 3) for shape in shapes]
    rows = [[name, *(f"{median(column[name]):.2f}" for column in seconds)] for name in fits]
    return table(["seconds on", *(" × ".join(map(str, shape)) for shape in shapes)], *rows)


def brain() -> str:
    pca, rows = "scikit-learn, randomised PCA, 30 components", []
    fits = {pca: ("PCA", {}), '`residual="white"`': ("CovNet", WHITE), "`CovNet()`": ("CovNet", {})}
    for kind in ("detailed", "smooth", "correlated"):
        seconds = measure("take_turns", fits, SCANS, BRAIN, BRAIN_ROUNDS, kind)
        for name, (method, options) in fits.items():
            result = measure("fit", method, SCANS, BRAIN, options, kind)
            times = [f"{median(seconds[name]):.1f}", spread(seconds[name] / seconds[pca], 2)]
            others = [f"{result['memory'] / result['data']:.2f}", f"{result['score']:.3f}"]
            rows.append([name, kind, result["residual"], *times, *others])
    measures = ["seconds", "time ÷ PCA's", "peak memory ÷ data", "held-out score"]
    return table(["", "data", "residual", *measures], *rows)


def others() -> str:
    network = {"architecture": "deepshared", "n_basis": 30, "depth": 5}
    results = {
        "xeofs, 30 modes": measure("fit", "xeofs", SCANS, BRAIN, {}),
        "deepshared, fast solver": measure("fit", "CovNet", SCANS, BRAIN, network),
    }
    rows = [
        [name, f"{r['seconds']:.1f}", f"{r['memory'] / r['data']:.1f}", f"{r['score']:.3f}"]
        for name, r in results.items()
    ]
    recipe = measure("recipe_seconds", SCANS, BRAIN, network | RECIPE, 1000)
    rows.append(["deepshared, paper recipe (extrapolated)", f"{recipe:.0f}", "", "not run"])
    return table(["", "seconds", "peak memory ÷ data", "held-out score"], *rows)


def growth() -> str:
    cases = [(SCANS, (30, 30, 15)), (SCANS, BRAIN), (SCANS, (138, 138, 71)), (10 * SCANS, BRAIN)]
    rounds = [[measure("fit", "CovNet", *case, {}) for case in cases] for _ in range(2)]
    steps = {
        "13,500 → 135,168 locations, 225 fields": (0, 1),
        "135,168 → 1,352,124 locations, 225 fields": (1, 2),
        "225 → 2,250 fields, 135,168 locations": (1, 3),
    }

    def factor(key: str, small: int, large: int) -> str:
        return spread([results[large][key] / results[small][key] for results in rounds])

    rows = [
        [name, factor("seconds", *pair), factor("memory", *pair)] for name, pair in steps.items()
    ]
    return table(["ten times the size", "time grows by", "memory grows by"], *rows)


def cohort() -> str:
    n_runs, limit = 25, 10**9
    with tempfile.TemporaryDirectory() as folder:
        result = measure("cohort", Path(folder), n_runs, SCANS, BRAIN, limit)
    hours = result["seconds"] * 1200 / n_runs / 3600
    return table(
        [f"{n_runs} runs on two workers", ""],
        ["size on disk", f"{result['disk'] / 1e9:.1f} GB"],
        ["size ÷ the memory allowed to both workers", f"{result['disk'] / 2 / limit:.2f}"],
        ["peak memory of the calling process", f"{result['client'] / 1e9:.1f} GB"],
        ["time, reading and cleaning included", f"{result['seconds']:.0f} s"],
        ["ten leading eigenvalues against a fit in memory", f"within {result['difference']:.2%}"],
        ["**estimate** for 1,200 runs (146 GB), in proportion", f"{hours:.1f} h"],
    )


def local() -> str:
    return import_module("local").part()


def records() -> str:
    return import_module("records").part()


def surface() -> str:
    return import_module("surface").part()


def machine() -> str:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = info.read_text().splitlines()
        processor = next((x.split(": ")[1] for x in lines if x.startswith("model name")), processor)
    names = ("torch", "numpy", "scikit-learn", "xeofs", "dask")
    software = ", ".join(f"{name} {version(name)}" for name in names)
    return (
        f"{os.cpu_count()} cores ({processor}, {platform.machine()}), no GPU. "
        f"Python {platform.python_version()}, {software}.\n"
    )


def main() -> None:
    parts = {
        part.__name__: part
        for part in (solver, costs, brain, others, local, records, surface, growth, cohort)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    folder = Path(__file__).parent / "results"
    folder.mkdir(exist_ok=True)
    for part in [machine, *(parts[name] for name in names)]:
        text = part()
        (folder / f"{part.__name__}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)


if __name__ == "__main__":
    main()
