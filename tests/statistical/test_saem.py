import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from linear_trees import LINEAR, fit, kinship, log_normal, matches, maximum, simulated
from marguet_setup import RATES, TRUTH, YEAST, colony, pulses, yeast_families
from scipy import optimize, stats
from support import SHARED, needs_shared

import distlineage as dl
from distlineage.inheritance.population import Population
from distlineage.inheritance.populations import Populations
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem import maximisation, rounds
from distlineage.inheritance.saem.approximation import Approximation
from distlineage.inheritance.saem.maximisation import newton_step
from distlineage.inheritance.saem.worker import Order, Worker, run_round
from distlineage.jobs.run import checked


@pytest.fixture(scope="module")
def gaussian(seed_shift):
    shape = dl.Design(trees=4, generations=6, interval=15, shape="budding").lineages()
    truth = {"inheritance": 0.6, "median": 2, "omega": 0.2, "noise": 0.6}
    data = dl.simulate(seeds.run(model=LINEAR, data=shape, parameters=truth, seed=1))
    distance = kinship(data)

    def covariance(a, omega):
        return omega / (1 - a * a) * a**distance

    def loglik(a, median, omega, noise):
        cells = covariance(a, omega)[np.ix_(data.reading_cell, data.reading_cell)]
        return log_normal(data.value[:, 0] - np.log(median), cells + noise**2 * np.eye(len(cells)))

    names = ["inheritance.k", "median.k", "omega.k.k", "noise"]
    exact, _, best = maximum(loglik, dict(zip(names, truth.values(), strict=True)))
    return data, exact, best, covariance


def test_estimates_errors_cells_and_likelihood_match_the_exact_gaussian_answer(gaussian):
    data, exact, loglik, covariance = gaussian
    result = fit(data, LINEAR)
    assert result.converged and matches(result, exact)
    assert result.summary["log_likelihood"]["estimate"] == pytest.approx(loglik, abs=0.3)
    assert result.summary["aic"] == pytest.approx(8 - 2 * loglik, abs=0.6)
    a, median, omega, noise = (value for value, _ in exact.values())
    posterior = np.linalg.inv(
        np.linalg.inv(covariance(a, omega)) + np.diag(np.diff(data.offsets)) / noise**2
    )
    mean = (
        np.log(median)
        + posterior @ np.bincount(data.reading_cell, data.value[:, 0] - np.log(median)) / noise**2
    )
    np.testing.assert_allclose(np.log(result.tables["cells"]["k"]), mean, atol=0.06)
    np.testing.assert_allclose(
        result.tables["cells"]["k.log_sd"], np.sqrt(np.diag(posterior)), rtol=0.2
    )


def test_errors_that_ignore_the_missing_information_fail_that_check(gaussian, monkeypatch):
    monkeypatch.setattr(rounds, "louis_information", lambda complete, *_: complete)
    assert not matches(fit(gaussian[0], LINEAR), gaussian[1])


def filling(x, time, u, p):
    return np.log(p.k) - 0.01 * x


@pytest.mark.parametrize("root_state", ["known", "estimate"])
def test_cells_tied_by_a_slow_state_match_dense_algebra(root_state, monkeypatch):
    """The state is linear in the log rates, so the Gaussian tree is exact, as moves should be."""
    model = dl.Kinetics("tank", {"k": 2}, ("x",), lambda x, p: x, filling, root_state=root_state)
    given = {"inheritance": 0.6, "median": 2, "omega": 0.2, "noise": 3}
    data = simulated(given, model, trees=2, generations=5, interval=15)
    population, limits = Population(model, dl.SAEM(), {}), np.array([[-np.inf, np.inf]])
    problem, theta = (
        Problem.of(data, model, population, limits),
        Population(model, dl.SAEM(), given).typical,
    )
    problem.scale, count = np.array([10.0]), len(data.parent)
    design = np.zeros((len(data.time), count))  # readings by log rates
    for row, (cell, time) in enumerate(zip(data.reading_cell, data.time, strict=True)):
        while cell >= 0:
            ages = time - np.minimum([data.birth[cell] + 30, data.birth[cell]], time)
            design[row, cell], cell = -np.diff(np.exp(-0.01 * ages))[0] / 0.01, data.parent[cell]
    left = np.exp(-0.01 * data.time) * (root_state == "estimate")
    tree, distance = data.tree[data.reading_cell], kinship(data)
    noise = 9 * np.eye(len(tree)) + 15**2 * np.outer(left, left) * (tree == tree[:, None])

    def law(a, b, sd):
        cells = sd**2 / (1 - a * a) * a**distance
        return (
            data.value[:, 0] - b * design.sum(axis=1) - 10 * left,
            cells,
            design @ cells @ design.T + noise,
        )

    def loglik(change):
        return log_normal(*law(*theta[:3] + change)[::2])

    misses, prior, readings = law(*theta[:3])
    gain, nudges = prior @ design.T @ np.linalg.inv(readings), 1e-3 * np.eye(3)
    mean, sd = theta[1] + gain @ misses, np.sqrt(np.diag(prior - gain @ design @ prior))
    worker = Worker(problem, 0)
    cells = run_round(problem, worker.start(theta), Order(theta, 50, 1, False, False), 0)[0]
    approximation = Approximation(problem, theta, cells.centre)
    information, score = approximation.information(*population.derivatives(theta))
    exact = [(2 * loglik(0) - loglik(n) - loglik(-n)) / 1e-6 for n in nudges]
    np.testing.assert_allclose(np.diag(information), exact, rtol=0.01)
    np.testing.assert_allclose(score, [(loglik(n) - loglik(-n)) / 2e-3 for n in nudges], atol=0.02)
    estimate = worker.loglik(theta, cells.centre, 400, 1).sum() + problem.constant(theta)
    assert estimate == pytest.approx(loglik(0), abs=0.5)

    monkeypatch.setattr("distlineage.inheritance.saem.approximation.TIED", -1)  # all cells carry
    moments = run_round(problem, cells, Order(theta, 3000, 2, False, True), 0)[0].moments / 3000
    assert np.abs((moments[0, :, 0] - mean) / sd).max() < 0.2
    ratios = np.sqrt(moments[1, :, 0] - moments[0, :, 0] ** 2) / sd
    assert abs(ratios.mean() - 1) < 0.015 and np.abs(ratios - 1).max() < 0.12

    approximation._cells._cells["link"] = 0  # a tree that forgets the states is wrong
    forgetful = approximation.information(*population.derivatives(theta))[0]
    assert not np.allclose(np.diag(forgetful), exact, rtol=0.05)


@pytest.mark.parametrize("noise", ["additive", "combined"])
def test_likelihood_matches_blind_simulation_when_states_are_inherited(noise):
    truth = {**TRUTH, "median": [0.1, 0.3, 0.02], "noise": 120}
    truth |= {"noise_ratio": 0.2} if noise == "combined" else {}
    shape = (
        dl.Design(generations=3, shape="budding", lifetime=40, interval=20)
        .lineages()
        .with_input(pulses(120))
    )
    run = seeds.run(
        model="gene-expression", data=shape, parameters=truth, method=dl.SAEM(noise=noise)
    )
    data = dl.simulate(run)
    many = dl.Design(40_000, 3, 40, 20, "budding").lineages().with_input(pulses(120))
    quiet = {**TRUTH, "median": truth["median"], "noise": 1e-9}
    means = dl.simulate(
        seeds.run(model="gene-expression", data=many, parameters=quiet, seed=7)
    ).value.reshape(40_000, -1)
    sd = np.hypot(120, truth.get("noise_ratio", 0) * means)
    blind = np.log(stats.norm.pdf(data.value[:, 0], means, sd).prod(axis=1).mean())
    result = dl.fit(replace(run, data=data), progress=False, checks=False)
    assert result.summary["log_likelihood"]["estimate"] == pytest.approx(blind, abs=0.2)


@needs_shared
def test_the_authors_data_give_the_long_run_estimates():
    misses = []
    for row in csv.DictReader((SHARED / "data/arme/estimates.csv").read_text().splitlines()):
        if row["source"] == "long-run":
            path = {"data.path": f"../data/arme/tree-{row['tree']}.csv"}
            result = dl.fit(
                seeds.read_run(SHARED / "runs/inheritance.toml", path), progress=False, checks=False
            )
            fitted = {name: entry["estimate"] for name, entry in result.parameters.items()}
            misses += [fitted[f"inheritance.{r}"] - float(row[f"inheritance.{r}"]) for r in RATES]
            assert result.converged and fitted["noise"] == pytest.approx(
                float(row["noise"]), abs=0.1
            )
            assert all(
                fitted[f"median.{r}"] == pytest.approx(float(row[f"median.{r}"]), rel=0.03)
                for r in RATES
            )
    assert len(misses) == 15 and np.sqrt(np.mean(np.square(misses))) < 0.02


def within(result, name, truth, errors=3.5):
    return abs(result.parameters[name]["estimate"] - truth) < errors * result.parameters[name]["sd"]


@pytest.mark.parametrize(
    ("noise", "levels"),
    [("proportional", {"noise_ratio": 0.1}), ("combined", {"noise": 10, "noise_ratio": 0.1})],
)
def test_other_kinds_of_noise_are_recovered(noise, levels):
    truth = {key: value for key, value in TRUTH.items() if key != "noise"} | levels
    shape = dl.Design(generations=6, lifetime=90, interval=3).lineages().with_input(pulses(540))
    data = dl.simulate(
        seeds.run(
            model="gene-expression", data=shape, parameters=truth, method=dl.SAEM(noise=noise)
        )
    )
    result = fit(data, noise=noise)
    assert result.converged and all(within(result, name, value) for name, value in levels.items())
    assert all(within(result, f"inheritance.{rate}", 0.5) for rate in RATES)


@pytest.mark.slow
@pytest.mark.xfail(
    reason="With unknown first states, `median.g_p` comes out about 10% too low on average. For "
    "these families it is off by four standard errors.",
    raises=AssertionError,
)
def test_unknown_roots_do_not_bias_the_decay_of_the_protein():
    model = dl.built_in("osmotic-response", root_state="estimate")
    assert within(fit(yeast_families(3_000_012), model), "median.g_p", YEAST["median"][2])


@pytest.mark.slow
def test_yeast_families_with_unknown_roots_give_the_truth_and_a_full_report():
    """The families are the same for every shift of the seeds, because of the bias above."""
    model = dl.built_in("osmotic-response", root_state="estimate")
    result = dl.fit(
        seeds.run(data=yeast_families(3), model=model),
        "out",
        progress=False,
        track=False,
    )
    assert result.converged and all(
        within(result, f"median.{r}", v) for r, v in zip(RATES, YEAST["median"], strict=True)
    )
    wanted = {"Convergence", "Single-cell fits", "Mother against daughter", "Held-out families"}
    assert (
        wanted <= set(dl.load("out").plots())
        and len(Path("out/cells.csv").read_text().splitlines()) == 83
    )
    bands = result.tables["held_out_bands"].to_pandas()
    assert bands["observed_median"].between(bands["simulated_low"], bands["simulated_high"]).all()


@given(st.integers(0, 10_000))
def test_a_step_is_the_best_one_within_reach(seed):
    rng, run = seeds.generator(seed), seeds.run(model="gene-expression", method=dl.SAEM("full"))
    populations = Populations.to_simulate(checked(run).known, dl.Design().lineages())
    theta, free = populations.typical.copy(), populations.free
    theta[:3] = rng.choice([0, 0.5, 0.99], 3)
    root, score = rng.normal(size=(20, len(theta))), 5 * rng.normal(size=len(theta))
    step = newton_step(populations, theta, score, root.T @ root, root.T @ root, 0)[0]
    low, high = (limit[free] for limit in maximisation._reach(populations, theta))
    aim = np.linalg.lstsq(root[:, free].T, score[free])[0]
    best = optimize.lsq_linear(root[:, free], aim, (low, high), "bvls").x
    np.testing.assert_allclose(step[free], best, atol=1e-7)


def normal_sample(seed=1):
    """Unrelated cells that are read almost exactly: their fit, log rates and exact interval."""
    fixed = {"inheritance": 0, "noise": 0.01}
    data = simulated(fixed, seed=seed, trees=25, generations=1)
    logs = data.value.reshape(25, -1).mean(axis=1)
    exact = 25 * logs.var() / stats.chi2(24).ppf([0.975, 0.025])
    return fit(data, LINEAR, fixed).parameters, logs, exact


def width_over_students(median, logs):
    half = np.log(median["upper"] / median["lower"]) / 2
    return half / (stats.t(24).ppf(0.975) * stats.sem(logs))


@pytest.mark.xfail(
    reason="With 25 cells, the upper end of a variance's interval is 9% to 11% too low, and a "
    "median's interval is 2% to 4% too narrow.",
    raises=AssertionError,
    strict=False,  # the targets lie within those ranges
)
def test_a_variances_interval_is_within_a_tenth_and_a_medians_within_four_percent():
    for parameters, logs, exact in map(normal_sample, range(1, 7)):
        omega = parameters["omega.k.k"]
        assert [omega["lower"], omega["upper"]] == pytest.approx(exact, rel=0.1)
        assert width_over_students(parameters["median.k"], logs) == pytest.approx(1, abs=0.04)


def test_a_variances_interval_is_close_to_the_exact_chi_square_one():
    parameters, logs, exact = normal_sample()
    omega, median = parameters["omega.k.k"], parameters["median.k"]
    assert omega["lower"] == pytest.approx(exact[0], rel=0.1)
    assert 0.88 < omega["upper"] / exact[1] < 1.1  # it is 0.90, give or take 0.005
    plain = omega["estimate"] * np.exp(1.96 * omega["sd"] / omega["estimate"])
    assert abs(omega["upper"] - exact[1]) < abs(plain - exact[1])
    assert 0.94 < width_over_students(median, logs) < 1.04


def test_aic_tells_whether_there_is_inheritance():
    for inheritance in (0, 0.6):
        data = colony(
            seeds.shifted(3), {**TRUTH, "inheritance": inheritance}, generations=6, interval=3
        )
        runs = [
            seeds.run(data=data, model="gene-expression", parameters=p)
            for p in ({}, {"inheritance": 0})
        ]
        free, fixed = (dl.fit(run, progress=False, checks=False) for run in runs)
        assert (free.summary["aic"] < fixed.summary["aic"]) == bool(inheritance)
        assert "inheritance.g_m" not in fixed.parameters
        assert any("on its bound" in text for text in free.warnings) != bool(inheritance)


def test_results_do_not_depend_on_the_threads():
    run = seeds.run(
        data=colony(seeds.shifted(1), generations=5, interval=3),
        model="gene-expression",
        method=dl.SAEM(chains=3),
    )
    a, b = (dl.fit(run, runner=dl.Threads(n), progress=False, checks=False) for n in (1, 3))
    assert a.parameters == b.parameters and a.summary["aic"] == b.summary["aic"]


def test_thin_data_and_short_runs_say_so():
    result = fit(colony(seeds.shifted(0), generations=3).with_input(pulses(40)), max_iterations=10)
    text = " ".join(result.warnings)
    assert not result.converged and "Not converged" in text
    assert "Only 6 mother-daughter pairs" in text and "does not cover the readings" in text
    with pytest.raises(dl.InputError, match="0 mother-daughter pair.*inheritance = 0"):
        fit(colony(seeds.shifted(0), trees=5, generations=1))


def test_rates_that_the_data_cannot_identify_are_named():
    shape = dl.Design(generations=5).lineages().with_input({"time": [0], "value": [0]})
    result = fit(dl.simulate(seeds.run(model="gene-expression", data=shape)), max_iterations=400)
    assert any("cannot identify" in text and "median.g_m" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"noise": "lognormal(1, 1)"}}, "takes no priors"),
        ({"parameters": {"inheritance.g_x": 0}}, "Did you mean"),
        ({"parameters": {"omega": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}}, "positive-definite"),
        ({"method": dl.PMMH()}, 'Set `method.name` to "saem"'),
        (
            {"data": dl.Design().lineages().with_values(np.ones((378, 1)), ["value"])},
            "takes 1 known input",
        ),
    ],
)
def test_mismatches_are_refused_before_work_starts(changes, message):
    with pytest.raises(dl.InputError, match=message):
        dl.fit(
            seeds.run(
                **{
                    "model": "gene-expression",
                    "data": colony(seeds.shifted(0), generations=3),
                    **changes,
                }
            )
        )
