"""`deploy/slurm.sbatch` under Debian's slurm-wlm and munge, with two nodes on test hosts."""

import os
import re
import secrets
import shutil
import subprocess
from pathlib import Path

import distlineage as dl
from benchmarks.measuring import DATA, ROOT
from benchmarks.on_hosts.hosts import NODE, Host, checkpointed, network, said, shell, until

CONFIGURATION = """
ClusterName=trial
SlurmctldHost=host1(10.77.0.1)
SlurmUser=root
AuthInfo=socket={work}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
StateSaveLocation={work}/state
SlurmdSpoolDir={work}/spool-%n
SlurmdPidFile={work}/%n.pid
SlurmctldPidFile={work}/controller.pid
ReturnToService=2
NodeName=host[1-2] NodeAddr=10.77.0.[1-2] CPUs=1
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# `ray start --address` is closed in Ray's loopback mode, so on test hosts this stands in for it.
RAY = """#!/bin/bash
if [ "$1 $2" = "start --address" ]; then exec python {work}/node.py "$3" "$(hostname -i)" "$5"; fi
exec {ray} "$@"
"""
RUN = f"""
data.path = "{DATA / "branching.csv"}"
model.name = "branching-reporter"
parameters.from_off = "dirichlet(1, 1, 1)"
method = {{ draws = 12000, temperatures = 1 }}
"""


def ask(host, *words):
    assert host.start("asked", *words).wait(60) == 0, said("asked")
    return said("asked")


def state(host, job):
    return re.search(r"JobState=(\w+)", ask(host, "scontrol", "show", "job", job))[1]


with network() as findings:
    work = Path.cwd()
    (work / "bin").mkdir()
    (work / "bin/ray").write_text(RAY.format(work=work, ray=shutil.which("ray")))
    (work / "bin/ray").chmod(0o755)
    os.environ.update(SLURM_CONF=str(work / "slurm.conf"), PATH=f"{work}/bin:{os.environ['PATH']}")
    files = {"slurm.conf": CONFIGURATION.format(work=work), "node.py": NODE, "run.toml": RUN}
    files |= {
        "hosts": "127.0.0.1 localhost\n10.77.0.1 host1\n10.77.0.2 host2\n",
        "key": secrets.token_hex(64),
    }
    for name, text in files.items():
        Path(name).write_text(text)
    shell("mount --bind hosts /etc/hosts; chmod 400 key; mkdir state")
    places = [
        f"--{option}={work}/munge.{option.partition('-')[0]}"
        for option in ("socket", "pid-file", "seed-file")
    ]
    subprocess.Popen(
        ["munged", "-F", "-f", f"--key-file={work}/key", *places], stderr=subprocess.DEVNULL
    )
    until(Path("munge.socket").exists, 20)
    first, second = Host(1, sees_job=True), Host(2, sees_job=True)
    first.start("controller", "slurmctld", "-D")
    for host in (first, second):
        host.start(host.name, "slurmd", "-D")
    until(lambda: "2 idle" in ask(first, "sinfo", "-h", "-o", "%D %T"), 90)
    line = (
        "sbatch",
        "--parsable",
        "--cpus-per-task=1",
        "--output=../logs/job-%j",
        ROOT / "deploy/slurm.sbatch",
    )
    line = *line, "run.toml", "out", "--no-tracking"
    job = ask(first, *line).strip()
    until(lambda: checkpointed("out") and second.actors(), 240)
    last = checkpointed("out")
    until(lambda: checkpointed("out") > last, 60)
    ask(first, "scancel", "--batch", "--signal=TERM", job)  # as two minutes before the time limit
    until(lambda: state(first, job) not in ("RUNNING", "COMPLETING"), 120)
    findings["stopped"] = state(first, job), "with a checkpoint" in said(f"job-{job}")
    findings["left running"] = [
        command for host in (first, second) for _, command in host.processes() if "ray" in command
    ]
    job = ask(first, *line).strip()
    until(lambda: state(first, job) not in ("PENDING", "RUNNING", "COMPLETING"), 400)
    expected = dl.fit(dl.read_run("run.toml"), progress=False, checks=False)
    findings["resumed"] = state(first, job), dl.load("out").parameters == expected.parameters
