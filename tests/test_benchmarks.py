"""Every part of the benchmark runs, on tiny data."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TABLES = sorted((ROOT / "benchmarks" / "results").glob("*.md"))


@pytest.mark.slow
@pytest.mark.parametrize("part", [x.stem for x in TABLES if x.stem not in ("machine", "records")])
def test_a_part_gives_a_table_and_leaves_the_stored_ones(part):
    before = [path.read_bytes() for path in TABLES]
    command = [sys.executable, ROOT / "benchmarks" / "run.py", part, "--tiny", "--against", ROOT]
    assert "| --- |" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert [path.read_bytes() for path in TABLES] == before
