"""Test hosts on one bridge, each with its own network, processes and files.

Ray stays in its loopback mode, in which it aims no socket at a resolver to find its own address.
`ray start --address` is closed in that mode, so workers start as ray.cluster_utils starts them.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
HEAD = "10.77.0.1:6379"
NODE = """import sys, time
from ray._private.node import Node
from ray._private.parameter import RayParams
node = Node(RayParams(gcs_address=sys.argv[1], node_ip_address=sys.argv[2],
    num_cpus=int(sys.argv[3]), object_store_memory=100_000_000, node_manager_port=0), head=False)
print('Ray runtime started', flush=True)
time.sleep(7200)"""
NAMESPACES = ["--pid", "--mount", "--fork", "--kill-child", "--mount-proc"]


def obstacle():
    """Why there can be no test hosts here, if so."""
    path = f"/usr/sbin:{os.environ['PATH']}"
    if missing := [
        program
        for program in ("unshare", "nsenter", "ip", "nft")
        if not shutil.which(program, path=path)
    ]:
        return f"test hosts need {', '.join(missing)}"
    tried = subprocess.run(["unshare", "--net", *NAMESPACES, "true"], capture_output=True)
    return "namespaces are not allowed here" if tried.returncode else ""


def trial(name, *arguments, limit=900):
    """Run a script where nothing can leave the machine or outlive it. Returns its findings."""
    isolated = ["bash", Path(__file__).with_name("loopback-only"), "timeout", "-s", "KILL", limit]
    script = [sys.executable, "-u", "-m", f"benchmarks.on_hosts.{name}", *arguments]
    with tempfile.TemporaryDirectory(prefix="h") as work:
        environment = {
            **os.environ,
            "TEST_HOSTS": work,
            "PYTHONPATH": f"{ROOT}:{ROOT / 'examples'}",
        }
        line = [*map(str, [*isolated, "unshare", *NAMESPACES, *script])]
        subprocess.run(line, env=environment, check=True, cwd=work)
        return json.loads(Path(work, "found.json").read_text())


@contextmanager
def network():
    """Inside a `trial`. Yields the dictionary for its findings, in a folder that workers lack."""
    work = Path(os.environ["TEST_HOSTS"])
    for name in ("job", "logs", "t"):
        (work / name).mkdir()
    os.environ.update(
        PATH=f"{sys.prefix}/bin:/usr/sbin:{os.environ['PATH']}",
        RAY_TMPDIR=str(work / "t"),
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        OPENBLAS_NUM_THREADS="1",
    )
    shell("ip link add br0 type bridge && ip link set br0 up")
    os.chdir(work / "job")
    try:
        yield (findings := {})
    except BaseException:
        for log in sorted((work / "logs").iterdir(), key=os.path.getmtime)[-4:]:
            print(f"--- {log.name}", *said(log.name).splitlines()[-25:], sep="\n")
        raise
    (work / "found.json").write_text(json.dumps(findings))


def shell(line):
    subprocess.run(line, shell=True, check=True, timeout=30)


def until(test, seconds):
    """Its first true answer. It is an error to run out of time."""
    end = time.monotonic() + seconds
    while not (answer := test()):
        if time.monotonic() > end:
            raise TimeoutError(f"nothing within {seconds} s")
        time.sleep(0.1)
    return answer


def said(log):
    return Path("../logs", log).read_text(errors="replace")


class Host:
    def __init__(self, number, sees_job=False):
        self.name, self.ip = f"host{number}", f"10.77.0.{number}"
        line = [
            "unshare",
            "--net",
            "--uts",
            "--ipc",
            *NAMESPACES,
            "bash",
            "-c",
            "sleep 7200 & wait",
        ]
        keeper = psutil.Popen(line, stderr=subprocess.DEVNULL)
        self.init = until(lambda: [p for p in keeper.children() if p.name() == "bash"], 10)[0]
        self._cable = f"v{self.init.pid}"
        shell(f"ip link add {self._cable} type veth peer name eth0 netns {self.init.pid}")
        shell(f"ip link set {self._cable} master br0 up")
        self.shell(f"hostname {self.name}; ip link set lo up; ip addr add {self.ip}/24 dev eth0")
        hidden = [os.environ["RAY_TMPDIR"], "/dev/shm", *([] if sees_job else [Path.cwd()])]
        self.shell(
            " && ".join(
                ["ip link set eth0 up", *(f"mount -t tmpfs none {folder}" for folder in hidden)]
            )
        )

    def _entering(self):
        return ["nsenter", "-t", str(self.init.pid), "-n", "-p", "-m", "-u", "-i"]

    def shell(self, line):
        subprocess.run([*self._entering(), "bash", "-c", line], check=True, timeout=30)

    def start(self, log, *words, **environment):
        with Path("../logs", log).open("w") as output:
            return psutil.Popen(
                [*self._entering(), "env", "-C", str(Path.cwd()), *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                env={**os.environ, **environment},
            )

    def head(self):
        options = f"--node-ip-address {self.ip} --num-cpus 0 --object-store-memory 100000000"
        self.start(
            self.name, *f"ray start --head {options} --include-dashboard false --block".split()
        )
        return self.up()

    def worker(self, cpus=1, **environment):
        self.start(self.name, "python", "-c", NODE, HEAD, self.ip, cpus, **environment)
        return self

    def up(self):
        until(lambda: "Ray runtime started" in said(self.name), 120)
        return self

    def processes(self):
        namespace, members = Path(f"/proc/{self.init.pid}/ns/pid").readlink(), []
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                if (
                    Path(f"/proc/{process.pid}/ns/pid").readlink() == namespace
                    and process.status() != "zombie"
                ):
                    members.append((process, " ".join(process.cmdline())))
        return members

    def actors(self):
        return [
            process
            for process, line in self.processes()
            if line.startswith("ray::") and "Worker" in line
        ]

    def cut(self):
        rules = [
            f"add chain inet cut {way} {{ type filter hook {way} priority 0; }}; "
            f"add rule inet cut {way} {way[0]}ifname eth0 drop"
            for way in ("input", "output")
        ]
        self.shell(f"nft 'add table inet cut; {'; '.join(rules)}'")

    def heal(self):
        self.shell("nft delete table inet cut")

    def kill(self):
        shell(f"ip link delete {self._cable}")
        self.init.kill()


def checkpointed(out):
    file = Path(out, "checkpoint.npz")
    return file.stat().st_mtime if file.exists() else 0
