import json
from pathlib import Path

import pytest
from pyarrow import parquet
from support import DATA, command, same_draws

import distlineage as dl
from distlineage.jobs.sweep import read_members

RUN = """
[model]
name = "fluctuating-level"
[parameters]
mean = "normal(100, 30)"
sd = 20
rate = 0.001
split = 1
noise = 15
[method]
draws = 100
"""
SWEEP = f"""
run = "base/run.toml"
[grid]
seed = [1, 2]
[[list]]
data.path = {json.dumps(str(DATA / "level-sparse.csv"))}
[[list]]
"data.path" = "=absent.csv"
"""


@pytest.fixture(autouse=True)
def files(own_directory):
    Path("base").mkdir()
    Path("base/run.toml").write_text(RUN)
    Path("sweep.toml").write_text(SWEEP)


@pytest.mark.slow
def test_a_sweep_nests_its_runs_survives_failures_and_skips_what_is_finished(capsys):
    import mlflow

    status, out, errors = command(capsys, "sweep", "sweep.toml", "--out", "out")
    rows = parquet.read_table("out/comparison.parquet").to_pylist()
    assert status == 1 and [row["status"] for row in rows] == ["finished"] * 2 + ["failed"] * 2
    assert "no file" in rows[2]["error"] and "no file" in errors and "mean.estimate" in out
    assert (
        '"\'=absent.csv"' in Path("out/comparison.csv").read_text()
        and Path("out/comparison.png").exists()
    )
    member = dl.load(f"out/members/{rows[1]['member']}")
    alone = dl.read_run("base/run.toml", {"seed": 2, "data.path": rows[1]["data.path"]})
    assert same_draws(member, dl.fit(alone, progress=False, checks=False))

    client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').absolute()}")
    parent = client.get_run(member.summary["mlflow_run_id"]).data.tags["mlflow.parentRunId"]
    assert "comparison.csv" in {artifact.path for artifact in client.list_artifacts(parent)}

    status, _, errors = command(capsys, "sweep", "sweep.toml", "--out", "out", "--no-tracking")
    assert "2 of 4 members to run" in errors
    assert parquet.read_table("out/comparison.parquet").to_pylist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid]\nseed = [1]", "needs `run`"),
        ('run = "base/run.toml"\n[grid]\nseed = 1', "list of values"),
        ('run = "base/run.toml"\n[gird]', "Did you mean 'grid'"),
        ('run = "absent.toml"', "Cannot read"),
    ],
)
def test_bad_sweep_files_are_refused(text, message):
    Path("sweep.toml").write_text(text)
    with pytest.raises(dl.InputError, match=message):
        read_members(Path("sweep.toml"), {})
