"""`predict`, and planning by a sweep of calibrations."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import seeds
from conditions import MODEL, TWO_PRIORS, TWO_VARY, two_conditions
from small_models import log_normal, relax, with_defaults
from support import command

import distlineage as dl
from distlineage.jobs.prediction import _with_fixed

INDUCED = dl.Model(
    name="induced",
    parameters=with_defaults(gain=5.0, rate=0.05, sd=0.5, noise=1.0),
    states=("level",),
    root=lambda time, p, rng: p.sd * rng.normal(),
    advance=lambda x, step, p, rng: relax(x, p.gain * step.input, p.rate, p.sd, step.dt, rng),
    divide=lambda x, p, rng: (x, x),
    log_density=lambda y, x, p: log_normal(y - x, p.noise),
    observe=lambda x, p, rng: x + p.noise * rng.normal(),
    inputs=1,
)
PLAN = """
[model]
name = "fluctuating-level"
[parameters]
mean = "normal(10, 100)"
sd = 3
rate = 0.02
split = 1.5
noise = 2
[simulate]
generations = 2
[method]
chains = 2
temperatures = 1
draws = 200
"""


@pytest.mark.slow
def test_another_input_and_a_longer_time_carry_the_parameters_uncertainty():
    shape = dl.Design(generations=2).lineages().with_input({"time": [0], "value": [0.2]})
    data = dl.simulate(seeds.run(model=INDUCED, data=shape))
    run = seeds.run(data=data, model=INDUCED, parameters={"gain": "lognormal(5, 1)"})
    result, pulse = dl.fit(run, progress=False, checks=False), {"time": [0, 30], "value": [0, 4]}
    changes = {"data.input": pulse, "simulate.until": 120, "simulate.trees": 8}
    predicted = (
        dl.predict(result, "pulse.csv", changes, run=run, draws=600).to_pandas().set_index("time")
    )
    gain, response = result.draws["gain"].ravel(), 4 * (1 - np.exp(-0.05 * 90))
    expected = [gain.mean(), *np.quantile(gain, [0.025, 0.975])]
    last = predicted.loc[120, ["mean", "mean_lower", "mean_upper"]].to_numpy(float)
    assert last / response == pytest.approx(expected, abs=0.4 * gain.std())
    before = predicted.loc[30]
    assert before["upper"] - before["lower"] == pytest.approx(2 * 1.96 * np.hypot(0.5, 1), rel=0.08)
    assert Path("pulse.png").exists()
    fixed = dl.predict(
        result, None, changes | {"parameters.gain": 1}, run=run, draws=50
    ).to_pylist()[-1]
    assert fixed["mean_lower"] < response < fixed["mean_upper"] < fixed["mean_lower"] + 1


def test_the_command_predicts_by_condition_and_refuses_what_it_cannot_change(capsys):
    run = seeds.run(data=two_conditions(), model=MODEL, parameters=TWO_PRIORS, vary=TWO_VARY)
    result = dl.fit(
        replace(run, method=dl.PMMH(draws=200)), "fit", progress=False, track=False, checks=False
    )
    line = "predict", "fit", "--draws", 100, "--out"
    assert command(capsys, *line, "own.csv")[0] == 0
    assert "drug 1/2" in Path("own.csv").read_text()
    table = dl.predict("fit", overrides={"simulate.conditions": ["control"]}).to_pandas()
    assert set(table["condition"]) == {"control"}
    assert table["mean"].mean() == pytest.approx(
        result.parameters["control.mean"]["estimate"], abs=0.4
    )
    for arguments, message in [
        (["own.csv"], "never overwritten"),
        (["a.txt"], ".csv or .parquet"),
        (["a.csv", "--set", "method.draws=5"], "'method'"),
        (["a.csv", "--set", "data.input=pulse.csv"], "takes no input"),
        (["a.csv", "--set", "simulate.conditions=['contol']"], "Did you mean 'control'"),
    ]:
        status, _, errors = command(capsys, *line, *arguments)
        assert status == 2 and message in errors


@pytest.mark.slow
def test_a_model_of_lives_predicts_the_number_of_cells():
    model, given = dl.built_in("cell-fates", types=1, roots="newborn"), {"cycle_1": 30, "cv_1": 1}
    data = dl.simulate(
        seeds.run(model=model, parameters=given, design=dl.Design(trees=30, until=60))
    )
    run = seeds.run(data=data, model=model, parameters=given | {"cycle_1": "lognormal(30, 1)"})
    result = dl.fit(run, progress=False, checks=False)
    last = dl.predict(result, overrides={"simulate.until": 90}, run=run).to_pylist()[-1]
    assert (last["quantity"], last["time"]) == ("number of cells", 90)
    assert last["mean"] == pytest.approx(30 * np.exp(90 / result.draws["cycle_1"]).mean(), rel=0.08)


@pytest.mark.slow
def test_four_times_the_trees_halve_the_planned_interval(capsys):
    Path("run.toml").write_text(PLAN)
    plan = (
        'run = "run.toml"\ncommand = "calibrate"\nreplicates = 10\n[grid]\nsimulate.trees = [2, 8]'
    )
    Path("plan.toml").write_text(plan)
    few, many = dl.sweep("plan.toml", "out", track=False).to_pylist()
    assert few["mean.width.estimate"] / many["mean.width.estimate"] == pytest.approx(2, rel=0.12)
    stored = json.loads(Path("out/members", few["member"], "calibration.json").read_text())
    assert stored["coverage"]["mean"] >= 0.8
    status, output, errors = command(capsys, "sweep", "plan.toml", "--out", "out", "--no-tracking")
    assert status == 0 and "mean.width" in output and "Calibrating" not in errors


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("median.k_p", {"median.k_p", "a.median.k_p", "b.5.median.k_p"}),
        ("median", {"median", "a.median.k_p", "b.5.median.k_p"}),
        ("a.median.k_p", {"a.median.k_p"}),
        ("median.k_p.between", {"median.k_p.between"}),
        ("k_p", {"k_p"}),
    ],
)
def test_a_set_parameter_reaches_all_that_it_names_and_nothing_else(name, changed):
    drawn = {"median": [1, 2], "a.median.k_p": 3, "b.5.median.k_p": 4, "a.inheritance.k_p": 0.5}
    values = _with_fixed(drawn | {"median.k_p.between": 0.2}, {name: 9}, ["a", "b", "b.5"])
    assert {key for key, value in values.items() if value == 9} == changed
