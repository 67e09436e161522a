"""The study's command: all its parts, interruption, clusters and bad input."""

import json

import numpy as np
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose

from covnet import study
from covnet.study import main, read_results


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    output = tmp_path_factory.mktemp("results")
    assert main(["--quick", "-o", str(output)]) == 0
    return output / "quick"


@pytest.mark.parametrize("part", study._REPLICATES)
def test_each_part_records_errors_seeds_and_versions(folder, part):
    rows = read_results(part, folder)
    assert rows["estimator"].nunique() >= 2
    assert np.isfinite(rows["error"]).all() and (rows["error"] > 0).all()
    assert rows["seed"].dtype == np.int64
    assert json.loads((folder / "runs.json").read_text())[rows["run"][0]]["numpy"] == np.__version__


def test_a_finished_study_is_left_alone(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert sum(path.suffix == ".npz" for path in before) == 2
    assert main(["--quick", "-o", str(folder.parent)]) == 0
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_interrupted_run_resumes_to_the_same_numbers(folder, tmp_path, monkeypatch):
    run_case, calls = study.run_case, []

    def interrupted(*task):
        calls.append(task)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run_case(*task)

    monkeypatch.setattr(study, "run_case", interrupted)
    argv = ["smoothness", "--quick", "--replicates", "2", "-o", str(tmp_path)]
    assert main(argv) == 130
    partial = read_results("smoothness", tmp_path / "quick")
    assert_allclose(partial["error"], read_results("smoothness", folder)["error"])
    assert main(argv) == 0
    assert len(calls) == 5
    assert len(read_results("smoothness", tmp_path / "quick")) == 2 * len(partial)


def test_a_cluster_gives_the_same_numbers(folder, tmp_path):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster:
        argv = ["table2d", "--quick", "-o", str(tmp_path), "--scheduler", cluster.scheduler_address]
        assert main(argv) == 0
        assert cluster.workers[0].state.executed_count >= 1
    errors = [read_results("table2d", place)["error"] for place in (folder, tmp_path / "quick")]
    assert_allclose(*errors, rtol=1e-3)


def test_bad_input_names_its_cause_and_overwrites_nothing(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["tabel2d"])
    assert "table2d" in capsys.readouterr().err
    with pytest.raises(FileNotFoundError, match="python -m covnet.study mean"):
        read_results("mean", tmp_path)
    (tmp_path / "quick").mkdir()
    (tmp_path / "quick" / "mean.csv").write_text("my,own\n1,2\n")
    assert main(["mean", "--quick", "-o", str(tmp_path)]) == 1
    assert "not a result" in capsys.readouterr().err
    assert (tmp_path / "quick" / "mean.csv").read_text() == "my,own\n1,2\n"
