"""Checkpoints of `pmmh`: the workspace for the code that wrote it, and the record for all else."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import LEVEL, same_draws, simulated
from written_guide import GUIDED_LEVEL

import distlineage as dl
from distlineage.jobs.run import checked
from distlineage.results import checkpoint
from distlineage.runners.base import serial_algebra
from distlineage.stochastic.fitting import sampling
from distlineage.stochastic.samplers import tempering

QUIET = {"progress": False, "checks": False, "track": False}
PRIORS = {**LEVEL, "mean": "normal(8, 3)", "noise": "lognormal(2, 0.5)"}


def level_run(trees=1, likelihood=(), model="fluctuating-level", temperatures=1, **settings):
    data = simulated("fluctuating-level", LEVEL, trees=trees, generations=2, interval=10)
    return dl.Run(
        data=data,
        model=model,
        likelihood=dl.Likelihood(*likelihood),
        method=dl.PMMH(2, temperatures, 60),
        **{"parameters": PRIORS, **settings},
    )


def movies():
    run = level_run(trees=4, parameters={**LEVEL, "mean": "normal(8, 3)"})
    table = run.data.to_table()
    trees = np.repeat(run.data.tree, np.diff(run.data.offsets))
    columns = {**table.to_pydict(), "group": [f"movie {tree}" for tree in trees]}
    return replace(run, data=dl.read_lineages(columns), vary={"mean": "group"})


def two_modes():
    symmetric = {"from_off": [0.6, 0.2, 0.2], "from_on": [0.2, 0.2, 0.6], "p_on": 0.25}
    priors = symmetric | dict.fromkeys(("alpha_off", "alpha_on"), "lognormal(0.5, 1)")
    data, method = simulated("branching-reporter", symmetric, generations=3), dl.PMMH(2, 1, 60)
    return dl.Run(data=data, model="branching-reporter", parameters=priors, method=method)


RUNS = {
    "two modes": (two_modes, "Metropolis-Hastings"),
    "tempered": (lambda: level_run(temperatures=3), "parallel tempering"),
    "weighted": (
        lambda: level_run(likelihood=("unbiased", "auto", False)),
        "pseudo-marginal importance sampling",
    ),
    "correlated": (
        lambda: level_run(30, ("unbiased", 8), GUIDED_LEVEL, temperatures=2),
        "correlated pseudo-marginal parallel tempering",
    ),
    "hierarchical": (movies, "Metropolis within Gibbs"),
}


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def finished(run, every=None):
    """The findings, with a trip through a file after every few steps, and in every stage."""
    run, before = checked(run), None
    with serial_algebra(), sampling.open_pmmh(run, dl.Threads(1)) as fitting:
        state = fitting.start()
        while not fitting.status(state).finished:
            stage = type(state.stage), state.stage.progress().label
            if every and (stage != before or state.steps % every == 0):
                checkpoint.save(Path(), {}, fitting.stored(state))
                state = fitting.restore(checkpoint.load(Path()))
            fitting.step(state)
            before = stage
        return fitting.finish(state)


@pytest.mark.parametrize(
    "name", ["weighted", *slow("two modes", "tempered", "correlated", "hierarchical")]
)
def test_a_fit_goes_on_bit_for_bit_from_within_every_stage(name):
    make, sampler = RUNS[name]
    straight, interrupted = finished(make()), finished(make(), every=3)
    assert straight.summary["diagnostics"]["sampler"] == sampler and same_draws(
        straight, interrupted
    )
    assert straight.summary["log_evidence"] == interrupted.summary["log_evidence"]


def test_poor_weights_leave_the_draws_to_metropolis(monkeypatch):
    monkeypatch.setattr(tempering, "EVEN_WEIGHTS", 2.0)
    findings = finished(RUNS["weighted"][0](), every=5)
    assert "walk" in findings.summary["diagnostics"]["acceptance_by_move"]


@pytest.mark.parametrize("name", ["weighted", *slow("tempered", "hierarchical")])
def test_other_code_keeps_the_draws_and_needs_nothing_of_the_workspace(name, monkeypatch):
    run = RUNS[name][0]()
    results = [dl.fit(run, "out", **QUIET)]
    for draws, code in ((90, "second"), (100, "second"), (400, "third")):
        if code != sampling.source_hash():
            saved = dict(np.load("out/checkpoint.npz"))
            header = json.loads(saved["header"].tobytes())
            header["state"]["workspace"]["state"] = {"of": "another sampler"}
            saved["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez("out/checkpoint.npz", **saved)
        monkeypatch.setattr(sampling, "source_hash", lambda code=code: code)
        more = replace(run, method=replace(run.method, draws=draws))
        results.append(dl.fit(more, "out", resume=True, **QUIET))
        before, after = (result.draws["mean"] for result in results[-2:])
        assert after.shape == (2, draws) and np.array_equal(after[:, : before.shape[1]], before)
    first, last = (result.summary["log_evidence"] for result in (results[0], results[-1]))
    assert abs(first["estimate"] - last["estimate"]) < 4 * np.hypot(first["sd"], last["sd"])


def test_later_segments_share_no_random_numbers_and_fewer_draws_take_none_away(monkeypatch):
    def fit(draws):
        run = replace(level_run(), method=dl.PMMH(2, 1, draws))
        return dl.fit(run, "out", resume=True, **QUIET).draws["mean"]

    fit(500)
    monkeypatch.setattr(sampling, "source_hash", lambda: "second")
    first, second = np.split(fit(1000), 2, axis=1)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.2
    assert np.array_equal(fit(700), np.hstack([first, second]))


def test_the_record_has_the_keys_that_its_format_promises():
    dl.fit(level_run(), "out", **QUIET)
    saved = checkpoint.load(Path("out"))
    record = saved.state["record"]
    assert saved.format == 2 and set(record) == {"method", "guided", "segments", "steps"}
    assert set(record["segments"][0]) == {"coordinates", "log_likelihood", "acceptance", "count"}
    assert {"code", "inherited"} <= set(saved.state["workspace"])
