"""Static checks of what cannot be run without Docker, Kubernetes or Slurm."""

import re
import shlex
import subprocess

import pytest
import yaml
from support import ROOT

from distlineage.cli.parser import build_parser

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize("name", ["submit.sh", "slurm.sbatch"])
def test_scripts_parse_and_never_turn_authentication_off(name):
    assert subprocess.run(["bash", "-n", DEPLOY / name]).returncode == 0
    assert "disabled" not in (DEPLOY / name).read_text()


def test_compose_needs_a_token_and_publishes_only_on_loopback():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 2 and all(port.startswith("127.0.0.1:") for port in ports)
    for name in ("head", "worker"):
        assert services[name]["environment"]["RAY_AUTH_MODE"] == "token"
        assert services[name]["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")


def test_the_ray_job_is_private_and_asks_for_what_its_cluster_has():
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
    (group,) = cluster["workerGroupSpecs"]
    assert options.workers == group["replicas"] * int(
        group["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"]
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
