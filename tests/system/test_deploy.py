"""Static checks of what cannot be run without Docker, Kubernetes or Slurm."""

import os
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import yaml
from support import ROOT

from distlineage.cli.parser import build_parser

DEPLOY = ROOT / "deploy"


def test_the_slurm_script_parses_and_never_turns_authentication_off():
    assert subprocess.run(["bash", "-n", DEPLOY / "slurm.sbatch"]).returncode == 0
    assert "disabled" not in (DEPLOY / "slurm.sbatch").read_text()


def test_the_slurm_script_starts_rays_head_with_its_cloud_look_ups_off():
    """Stand-ins for the programs note what Ray would find."""
    programs = {
        "ray": '[ "$2" != --head ] || echo "$HOME $(cat "$HOME/ray_bootstrap_config.yaml")" >head',
        "distlineage": 'until [ -s head ]; do sleep 0.1; done; echo "$HOME" >fit',
        "hostname": "echo 127.0.0.1",
        "seq": "true",
    }
    for name, line in programs.items():
        Path(name).write_text(f"#!/bin/sh\n{line}\n")
        Path(name).chmod(0o755)
    job = {"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "1", "SLURM_JOB_NUM_NODES": "1"}
    job |= {"HOME": str(Path.cwd()), "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    subprocess.run(["bash", DEPLOY / "slurm.sbatch", "run.toml", "out"], env=job, check=True)
    home, found = Path("head").read_text().split()
    assert found == "{}" and not Path(home).exists()
    assert Path("fit").read_text().strip() == job["HOME"]


def test_every_requirement_is_imported_and_has_a_lower_bound():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    source = "".join(path.read_text() for path in (ROOT / "distlineage").rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (\w+)", source, re.M))
    imported |= {"pandas"} if "to_pandas" in source else set()
    for requirement in required:
        name = re.fullmatch(r"([\w-]+)(\[\w+\])?>=[\d.]+", requirement)[1]
        assert name.replace("-", "_") in imported


def test_compose_needs_a_token_and_publishes_only_on_loopback():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 2 and all(port.startswith("127.0.0.1:") for port in ports)
    assert [name for name, service in services.items() if "build" in service] == ["head"]
    for name in ("head", "worker"):
        assert services[name]["environment"]["RAY_AUTH_MODE"] == "token"
        assert services[name]["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")


def test_the_ray_job_is_private_and_can_be_made_again():
    job = yaml.safe_load((DEPLOY / "rayjob.yaml").read_text())["spec"]
    cluster, options = (
        job["rayClusterSpec"],
        build_parser().parse_args(shlex.split(job["entrypoint"])[1:]),
    )
    assert (
        cluster["authOptions"]["mode"] == "token"
        and cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    )
    assert f"ray=={cluster['rayVersion']}" in (ROOT / "constraints.txt").read_text()
    assert (
        options.resume
        and "name" not in yaml.safe_load((DEPLOY / "rayjob.yaml").read_text())["metadata"]
    )
    assert options.out.is_relative_to(
        cluster["headGroupSpec"]["template"]["spec"]["containers"][0]["volumeMounts"][0][
            "mountPath"
        ]
    )


def test_the_image_copies_files_that_exist_and_drops_root():
    text = (DEPLOY / "Dockerfile").read_text()
    sources = [word for line in re.findall(r"^COPY (.*)", text, re.M) for word in line.split()[:-1]]
    assert sources and all((ROOT / source).exists() for source in sources)
    assert re.search(r"^USER [1-9]", text, re.M) and "RAY_AUTH_MODE=token" in text
