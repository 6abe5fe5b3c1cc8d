"""Fits and sweeps under random kills, freezes, cuts and joins, each against an undisturbed one."""

import itertools
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from marguet_setup import colony

import distlineage as dl
from benchmarks.measuring import DATA, LEVEL, simulated
from benchmarks.on_hosts.hosts import HEAD, Host, network, said

RUNS = {
    "pmmh": """
        data.path = "level.arrow"
        model.name = "fluctuating-level"
        parameters = { mean = "normal(8, 3)", sd = 3, rate = 0.02, split = 1.5, noise = 2 }
        likelihood = { method = "unbiased", particles = 64 }
        method = { temperatures = 2, draws = 300 }
    """,
    "saem": """
        data.path = "expression.arrow"
        model.name = "gene-expression"
    """,
    "dye": f"""
        data.path = "{DATA / "generation-counts.csv"}"
        model = {{ name = "dye-dilution", timestep = 1, initial = 10000 }}
        method = {{ total_noise = 0.05, resamples = 3000 }}
    """,
    "sweep": """
        run = "pmmh.toml"
        grid = { seed = [1, 2, 3, 4], "method.temperatures" = [1] }
    """,
}
LONGEST_SILENCE = 100  # seconds, after which a driver has hung
CHANCES = {
    "actor killed": 22, "actor frozen": 25, "node cut off": 25, "node joined": 9, "node killed": 9,
    "driver killed": 5, "driver frozen": 3, "head killed": 2,
}  # fmt: skip


class Cluster:
    def __init__(self, rng):
        self.rng, self.numbers, self.pending = rng, itertools.cycle(range(2, 250)), []
        self.begin()

    def begin(self):
        self.head, self.cut = Host(1, sees_job=True).head(), set()
        self.nodes = [Host(next(self.numbers)).worker() for _ in range(3)]

    def later(self, *actions):
        """Most are brief. Some last long enough for the worker to be given up."""
        due = time.monotonic() + self.rng.choice([0.5, 1, 3, 12], p=[0.4, 0.3, 0.2, 0.1])
        self.pending += [(due, action) for action in actions]

    def mend(self, now):
        for due, action in [pending for pending in self.pending if pending[0] < now]:
            self.pending.remove((due, action))
            with suppress(psutil.Error):
                action()

    def freeze(self, process):
        """`nsenter` stops whenever its child does, so the parent is woken too."""
        parent = process.parent()
        process.suspend()
        self.later(process.resume, parent.resume)

    def heal(self, node):
        self.cut.discard(node)
        if node in self.nodes:
            node.heal()

    def strike(self, event, driver):
        """Returns whether that could be done."""
        node = self.rng.choice(self.nodes)
        if event.startswith("actor") and (actors := node.actors()):
            (psutil.Process.kill if event == "actor killed" else self.freeze)(actors[0])
        elif event.startswith("driver") and driver.children():
            (psutil.Process.kill if event == "driver killed" else self.freeze)(driver.children()[0])
        elif event == "node cut off" and node not in self.cut:
            node.cut()
            self.cut.add(node)
            self.later(lambda: self.heal(node))
        elif event == "node joined" and len(self.nodes) < 4:
            self.nodes.append(Host(next(self.numbers)).worker())
        elif event == "node killed" and len(self.nodes) > 2:
            self.nodes.remove(node)
            node.kill()
        elif event == "head killed":
            for host in (self.head, *self.nodes):
                host.kill()
            self.nodes = []
            self.mend(np.inf)  # or a frozen driver's `nsenter` would never report its end
            self.begin()
        else:
            return False
        return True


def outcome(name, out):
    folders = sorted(Path(out).glob("members/*/")) if name == "sweep" else [out]
    results = [dl.load(folder) for folder in folders]
    return [
        (result.parameters, [draws.tobytes() for draws in result.draws.values()])
        for result in results
    ]


def show_and_end(driver, out):
    print(
        said(out), [(process.name(), process.status()) for process in (driver, *driver.children())]
    )
    for process in driver.children():
        subprocess.run(["py-spy", "dump", "--native", "--pid", str(process.pid)], timeout=60)
        process.kill()
    driver.resume()
    driver.wait()


def disturbed(cluster, name, out, events, wanted, matched):
    """The same command is given again whenever the driver or the head has been killed."""
    line = ["sweep"] if name == "sweep" else ["fit", "--resume"]
    line = ["distlineage", *line, f"{name}.toml", "--out", out, "--no-tracking", "--ray", HEAD]
    chances = np.array([*CHANCES.values()]) / sum(CHANCES.values())
    while True:
        driver, struck = cluster.head.start(out, *line), ""
        while driver.poll() is None:
            if time.time() - Path("../logs", out).stat().st_mtime > LONGEST_SILENCE:
                matched["hung"], struck = matched["hung"] + 1, "driver killed"
                show_and_end(driver, out)
            time.sleep(cluster.rng.exponential(0.7))
            cluster.mend(time.monotonic())
            at_work = any(Path(out).glob("*")) and any(node.actors() for node in cluster.nodes)
            if (
                at_work
                and events.total() < wanted
                and struck not in ("driver killed", "head killed")
            ):
                with suppress(psutil.Error):
                    if cluster.strike(event := cluster.rng.choice([*CHANCES], p=chances), driver):
                        events[struck := str(event)] += 1
        if driver.returncode == 0:
            return
        assert struck in ("driver killed", "head killed"), said(out)


with network() as findings:
    dl.write_data(simulated("fluctuating-level", LEVEL, trees=12, generations=4), "level.arrow")
    dl.write_data(colony(0, generations=8), "expression.arrow")
    expected, events, wanted, matched = {}, Counter(), int(sys.argv[1]), Counter()
    for name, text in RUNS.items():
        Path(f"{name}.toml").write_text(text)
        if name == "sweep":
            dl.sweep("sweep.toml", name, track=False)
        else:
            dl.fit(dl.read_run(f"{name}.toml"), name, progress=False, track=False)
        expected[name] = outcome(name, name)
    cluster = Cluster(np.random.default_rng(0))
    for number, name in enumerate(itertools.cycle(RUNS)):
        if events.total() >= wanted:
            break
        disturbed(
            cluster,
            name,
            out := f"out-{number}",
            events,
            min(wanted, events.total() + wanted // 4 + 1),
            matched,
        )
        matched["same" if outcome(name, out) == expected[name] else "different"] += 1
        print(name, dict(matched), events.total(), flush=True)
    findings.update(events=events, results=matched)
