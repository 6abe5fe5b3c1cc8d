"""Kill drivers and actors at random moments, and compare the results bit for bit."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np

import distlineage as dl
from benchmarks.measuring import LEVEL, Figure, quiet_fit, scratch, simulated
from distlineage.runners import actors

KILLS = 6  # for each method, of drivers and again of actors
RUNS = {
    "PMMH": """
        data.path = "level.arrow"
        model.name = "fluctuating-level"
        parameters = { mean = "normal(8, 3)", sd = 3, rate = 0.02, split = 1.5, noise = 2 }
        likelihood = { method = "unbiased", particles = 256 }
        method = { temperatures = 2, draws = 300 }
    """,
    "SAEM": """
        data.path = "expression.arrow"
        model.name = "gene-expression"
        method = { covariance = "full", chains = 8 }
    """,
}


def _same(a, b):
    return a.parameters == b.parameters and all(
        np.array_equal(a.draws[name], b.draws[name]) for name in a.draws
    )


def _kill_drivers(expected, rng):
    """Returns the kills, and whether every run that finished matched."""
    kills, runs, matched = 0, 0, True
    while kills < KILLS:
        out, runs = Path(f"out-{expected.summary['method']}-{runs}"), runs + 1
        while not (out / "summary.json").exists():
            begun = (out / "run.toml").exists()
            line = ["resume", out] if begun else ["fit", "run.toml", "--out", out, "--no-tracking"]
            line = [sys.executable, "-m", "distlineage", *line, "--quiet"]
            patience = rng.uniform(2, 14) if kills < KILLS else None
            try:
                subprocess.run(line, timeout=patience, check=True, capture_output=True)
            except subprocess.TimeoutExpired:  # which has sent SIGKILL
                kills += 1
        matched &= _same(dl.load(out), expected)
    return kills, matched


def _kill_actors(run, expected, rng):
    """Each kill comes a random time into some call, from another thread."""
    killed, unchanged, matched = [], actors._ActorPool.run, True

    def sabotaged(pool, calls):
        replies = unchanged(pool, calls)  # which also replaces any actor that is still dead
        if len(killed) < KILLS and rng.random() < chance:
            victim = pool.actors[rng.integers(len(pool.actors))]
            killed.append(pool._ray.get(victim.__ray_call__.remote(lambda _: os.getpid())))
            timer = threading.Timer(rng.uniform(0, 0.01), os.kill, [killed[-1], signal.SIGKILL])
            timer.start()
            replies = unchanged(pool, calls)
            timer.join()
        return replies

    chance = 0.01 if expected.draws else 0.3
    with mock.patch.object(actors._ActorPool, "run", sabotaged):
        while len(killed) < KILLS:
            found = dl.fit(run, runner=dl.Ray("local", 2), progress=False, checks=False)
            matched &= _same(found, expected)
    return len(killed), matched


def kills():
    """SIGKILL at random moments. A driver is then resumed by `distlineage resume`; an actor is
    replaced by the running fit. Each result is compared with an undisturbed fit on threads."""
    from marguet_setup import colony

    rng = np.random.default_rng(0)
    with scratch():
        dl.write_data(simulated("fluctuating-level", LEVEL, trees=24, generations=4), "level.arrow")
        dl.write_data(colony(0, generations=8), "expression.arrow")
        for method, text in RUNS.items():
            Path("run.toml").write_text(text)
            run = dl.read_run("run.toml")
            expected = quiet_fit(run)
            outcomes = {
                "drivers": _kill_drivers(expected, rng),
                "actors": _kill_actors(run, expected, rng),
            }
            for victims, (count, matched) in outcomes.items():
                found = "bit-identical" if matched else "different"
                yield Figure(f"{method}: {count} {victims} killed", found, "bit-identical", matched)
