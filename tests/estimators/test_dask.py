import os
import signal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from verification.studies import sup_error
from verification.studies.runner import Study

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


def fatal_once(seed, model, marks):
    """The fourth replicate to start on a worker kills that worker."""
    marks = Path(marks)
    if marks.exists():
        with (marks / "started").open("a") as started:
            started.write(".")
        if len((marks / "started").read_text()) >= 4 and not (marks / "killed").exists():
            (marks / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
    X, y = mx.theory.paper_model(model).sample(75, seed)
    return {"error": 1 - mx.MSDA(height=0.2).fit(X[::2], y[::2]).score(X[1::2], y[1::2])}


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_study_survives_a_killed_worker_and_equals_the_serial_run(cluster, tmp_path):
    marks = tmp_path / "marks"
    cases = [{"model": model, "marks": str(marks)} for model in (1, 6)]
    serial = Study("s", 5, tmp_path / "serial").run(fatal_once, cases)
    marks.mkdir()
    spread = Study("s", 5, tmp_path / "dask", -1, cluster.scheduler_address).run(fatal_once, cases)
    assert (marks / "killed").exists()
    pd.testing.assert_frame_equal(serial, spread, check_exact=True)


def test_the_command_line_and_msdacv_on_a_cluster(cluster, tmp_path, wide):
    outputs = [
        CliRunner().invoke(sup_error.main, ["--replicates=2", f"--out={tmp_path / name}", option])
        for name, option in [("a", "--jobs=1"), ("b", f"--scheduler={cluster.scheduler_address}")]
    ]
    assert outputs[0].exit_code == outputs[1].exit_code == 0
    assert outputs[0].stdout == outputs[1].stdout

    with distributed.Client(cluster) as client, joblib.parallel_config("dask"):
        before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        spread = mx.MSDACV(n_jobs=-1).fit(*wide)
        assert (
            sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
        )
    assert np.array_equal(spread.cv_errors_, mx.MSDACV().fit(*wide).cv_errors_)
