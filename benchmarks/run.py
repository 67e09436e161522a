"""Measure speed and memory, and write the tables in benchmarks/results/. Use an idle machine."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

from common import HERE, Setup

PARTS = {
    **dict.fromkeys(["fills", "records", "gaps"], "fills"),
    "brain": "fits",
    "surface": "surface",
    "growth": "growth",
    **dict.fromkeys(["cohort", "windows"], "cluster"),
    **dict.fromkeys(["solver", "costs"], "fits"),
}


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


def _parse() -> tuple[list[str], Setup, Path | None]:
    add = (parser := argparse.ArgumentParser(description=__doc__)).add_argument
    add("parts", nargs="*", help=f"any of {', '.join(PARTS)} (all)")
    add("--against", type=Path, metavar="PATH", help="another checkout, to time beside this one")
    add("--name", help="what the tables call it (its folder's name)")
    add("--records", type=Path, nargs="+", metavar="FILE", help="NetCDF, with gappy and truth")
    add("--tiny", action="store_true", help="only see that the parts run, and write nothing")
    options, checkouts = parser.parse_args(), {"this": HERE}
    records = [path.resolve() for path in options.records or []]
    names = options.parts or [name for name in PARTS if records or name != "records"]
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if ("records" in names) != bool(records):
        parser.error("the part records and the option --records need each other")
    if other := options.against and options.against.resolve():
        checkouts[options.name or other.name] = other
    for path in [*records, *(path / "covnet" for path in checkouts.values())]:
        if not path.exists():
            parser.error(f"there is no {path}")
    folder = None if options.tiny else HERE / "benchmarks" / "results"
    return names, Setup(checkouts, options.tiny, records), folder


def main() -> None:
    names, setup, folder = _parse()
    for name in ["machine", *names]:
        start = perf_counter()
        text = getattr(import_module(PARTS[name]), name)(setup) if name in PARTS else machine()
        if folder:
            (folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"{name} took {perf_counter() - start:.0f} s\n{text}", flush=True)


if __name__ == "__main__":
    main()
