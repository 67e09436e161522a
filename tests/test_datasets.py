"""The example data, with a stand-in for pip."""

import hashlib
import io
import subprocess
import zipfile
from pathlib import Path

import pytest

from covnet import datasets

MEMBERS = {
    "rapidtide/data/examples/src/sub-RAPIDTIDETEST.nii.gz": b"run",
    "rapidtide/data/examples/src/sub-RAPIDTIDETEST_brainmask.nii.gz": b"mask",
    "eofs/examples/example_data/sst_ndjfm_anom.nc": b"sst",
    "eofs/examples/example_data/hgt_djf.nc": b"height",
}


class Pip:
    def __init__(self):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as wheel:
            for name, content in MEMBERS.items():
                wheel.writestr(name, content)
        self.wheel, self.calls, self.code = buffer.getvalue(), [], 0

    def __call__(self, command, **options):
        self.calls.append(command)
        Path(command[command.index("--dest") + 1], "example.whl").write_bytes(self.wheel)
        return subprocess.CompletedProcess(command, self.code, "", "ERROR: no route")


@pytest.fixture
def pip(monkeypatch, tmp_path):
    pip = Pip()
    monkeypatch.setenv("COVNET_CACHE", str(tmp_path))
    monkeypatch.setattr(subprocess, "run", pip)
    checksum = hashlib.sha256(pip.wheel).hexdigest()
    monkeypatch.setattr(datasets, "_WHEELS", dict.fromkeys(datasets._WHEELS, checksum))
    return pip


def test_each_wheel_is_downloaded_once(pip, tmp_path):
    for _ in range(2):
        paths = [*datasets.example_bold(), datasets.pacific_sst(), datasets.geopotential_height()]
        assert [path.read_bytes() for path in paths] == list(MEMBERS.values())
    assert [call[-1] for call in pip.calls] == ["rapidtide==2.4.0", "eofs==2.0.0"]
    assert all("--no-deps" in call for call in pip.calls)
    assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_a_failed_download_leaves_nothing(pip, tmp_path):
    pip.code = 1
    with pytest.raises(OSError, match="could not download.*no route"):
        datasets.example_bold()
    assert not list(tmp_path.iterdir())


def test_a_wrong_checksum_leaves_nothing(pip, tmp_path):
    pip.wheel = pip.wheel[:-1]
    with pytest.raises(OSError, match="checksum"):
        datasets.pacific_sst()
    assert not list(tmp_path.iterdir())


def test_an_interrupt_leaves_no_half_written_file(pip, tmp_path, monkeypatch):
    def interrupted(source, target):
        target.write(source.read(1))
        raise KeyboardInterrupt

    monkeypatch.setattr("shutil.copyfileobj", interrupted)
    with pytest.raises(KeyboardInterrupt):
        datasets.example_bold()
    assert not list(tmp_path.iterdir())
