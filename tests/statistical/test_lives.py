"""The built-in models of lives, each against a sum or an integral done the slow way."""

import itertools

import numpy as np
import pytest
import seeds
from scipy import linalg, optimize, stats
from support import SHARED, command, estimates, log_mean, needs_shared, slow

import distlineage as dl

FATES = {"cycle_1": 30, "cycle_2": 55, "cv_1": 0.2, "cv_2": 0.3, "death_1": 0.001, "death_2": 0.006}
FATES |= {"from_1": [0.8, 0.2], "from_2": [0.3, 0.7], "start": [0.6, 0.4], "together": 0.5}
MEMORY = {"median": 30, "noise": 0.1, "memory_1": -0.5, "sd_1": 0.15, "sisters_1": 0.7}
MEMORY |= {"memory_2": 0.8, "sd_2": 0.15, "sisters_2": 0.3, "feed": 0.7}
GROWTH = {"growth": 0.023, "growth_cv": 0.2, "growth_time": 15, "size": 2, "control": 1}
GROWTH |= {"division_cv": 0.1, "split": 0.04, "noise": 0.02}
REPORTER = {"production": 2.0, "production_cv": 0.3, "production_time": 20, "reporter_split": 0.03}
REPORTER |= {"reporter_noise": 2.0}
SHORT = dl.PMMH(chains=2, temperatures=1, draws=300)


def grown(model, parameters, seed=0, **design):
    return dl.simulate(
        seeds.run(model=model, parameters=parameters, design=dl.Design(**design), seed=seed)
    )


def enumerated(tree, newborn, together=FATES["together"]):
    total, age = 0.0, tree.end - tree.birth
    lives = np.empty((len(age), 2))
    for k in range(2):
        mean, cv, death = (FATES[f"{name}_{k + 1}"] for name in ("cycle", "cv", "death"))
        law = stats.gamma(cv**-2, scale=mean * cv**2)
        lives[:, k] = np.choose(tree.fate, [law.sf(age), law.pdf(age), law.sf(age) * death])
        lives[:, k] *= np.exp(-death * age)
    lives[0] = lives[0] if newborn else 1
    for kinds in map(np.array, itertools.product(range(2), repeat=len(age))):
        chance = FATES["start"][kinds[0]] * lives[np.arange(len(age)), kinds].prod()
        for mother in set(tree.parent[1:]):
            daughters = kinds[tree.parent == mother]
            row = np.array(FATES[f"from_{kinds[mother] + 1}"])[daughters]
            chance *= together * row[0] * (np.ptp(daughters) == 0) + (1 - together) * row.prod()
        total += chance
    return np.log(total)


@pytest.mark.parametrize(("roots", "shape"), [("newborn", "tree"), ("unscored", "branch")])
def test_cell_fates_sums_over_every_assignment_of_types(roots, shape):
    model = dl.built_in("cell-fates", roots=roots)
    data = grown(model, FATES, trees=8, until=85, shape=shape)
    trees = [data.select([tree]) for tree in range(8)]
    exact = sum(enumerated(tree, roots == "newborn") for tree in trees)
    assert estimates(data, model, FATES, "auto") == pytest.approx(exact, abs=1e-7)
    assert abs(sum(enumerated(tree, roots != "newborn") for tree in trees) - exact) > 1
    mean, error = log_mean(estimates(data, model, FATES, "unbiased", 500, 100, guided=False))
    assert mean == pytest.approx(exact, abs=0.1 + 3 * error)


@needs_shared
def test_cell_fates_gives_the_reference_values_on_real_cells():
    data = dl.read_lineages(SHARED / "data/cycles/au565-control.csv")
    for roots, reference in {"unscored": -4219.6265, "newborn": -6618.9345}.items():
        loglik = estimates(data, dl.built_in("cell-fates", roots=roots), FATES, "auto")
        assert loglik == pytest.approx(reference, abs=1e-4)


@pytest.mark.slow
def test_a_table_of_lives_goes_from_init_to_types_on_the_tree(capsys):
    dl.write_data(grown("cell-fates", FATES, trees=60, until=150), "lives.csv")
    for types in (1, 2):
        line = (
            "init",
            "cell-fates",
            "lives.csv",
            "--set",
            f"model.types={types}",
            "--out",
            f"{types}.toml",
        )
        assert command(capsys, *line)[0] == 0
    one, two = (dl.fit(seeds.read_run(f"{types}.toml"), progress=False) for types in (1, 2))
    assert (one.summary["verdict"], two.summary["verdict"]) == ("model fails", "good")
    assert dl.compare(one, two)["fit"][0].as_py() == "fit 2"
    assert (two.draws["cycle_1"] < two.draws["cycle_2"]).all()
    for name in ("cycle_1", "cycle_2", "cv_1", "death_2"):
        assert abs(two.parameters[name]["estimate"] - FATES[name]) < 3 * two.parameters[name]["sd"]
    assert {"Hidden states", "Survival curves"} < set(two.plots())


def test_phases_are_two_gamma_times_in_a_row():
    model = dl.built_in("cell-fates", types=1, phases=True, roots="newborn")
    given = {"cycle_1": 30, "cv_1": 0.3, "g1_1": 0.4, "late_cv_1": 0.15, "death_1": 0.004}
    data = grown(model, given, trees=40, until=70)
    early, late = data.value.T
    first, second = (
        stats.gamma(0.3**-2, scale=12 * 0.3**2),
        stats.gamma(0.15**-2, scale=18 * 0.15**2),
    )
    passed = first.logpdf(early) + np.where(data.fate == 1, second.logpdf(late), second.logsf(late))
    stayed = first.logsf(early) + np.log(0.004) * (data.fate == 2)
    exact = (np.where(late > 0, passed, stayed) - 0.004 * early).sum()
    assert estimates(data, model, given, "auto") == pytest.approx(exact, abs=1e-6)
    run = seeds.run(data=data, model=model, parameters=given | {"g1_1": "beta(2, 2)"}, method=SHORT)
    assert dl.fit(run, progress=False).parameters["g1_1"]["estimate"] == pytest.approx(
        0.4, abs=0.03
    )


def log_lifetime_covariance(parent):
    memory, sd, shared = (
        np.array([MEMORY[f"{name}_{k}"] for k in (1, 2)]) for name in ("memory", "sd", "sisters")
    )
    matrix, kick = np.diag(memory) + MEMORY["feed"] * np.eye(2, k=1), sd**2 * (1 - memory**2)
    cells = np.eye(len(parent))
    kicks = np.kron(np.equal.outer(parent, parent), np.diag(kick * shared))
    kicks += np.kron(cells, np.diag(kick * (1 - shared)))
    kicks[:2, :2] = linalg.solve_discrete_lyapunov(matrix, np.diag(kick))
    passed = np.kron(np.equal.outer(parent, range(len(parent))), matrix)
    summed = np.kron(cells, [1, 1]) @ np.linalg.inv(np.eye(len(passed)) - passed)
    return MEMORY["noise"] ** 2 * cells + summed @ kicks @ summed.T


def test_cycle_memory_is_a_censored_normal_in_the_log_lifetimes():
    model, exact, uncensored = dl.built_in("cycle-memory", roots="newborn"), 0.0, 0.0
    data = grown(model, MEMORY, trees=5, until=85)
    for tree in (data.select([number]) for number in range(5)):
        y, seen = np.log((tree.end - tree.birth) / 30), tree.fate == 1
        whole = log_lifetime_covariance(tree.parent)
        inner, cross = whole[np.ix_(seen, seen)], whole[np.ix_(~seen, seen)]
        uncensored += (
            stats.multivariate_normal(cov=inner).logpdf(y[seen]) - (y[seen] + np.log(30)).sum()
        )
        slope = cross @ np.linalg.inv(inner)
        rest = stats.multivariate_normal(
            cov=whole[np.ix_(~seen, ~seen)] - slope @ cross.T, seed=seeds.shifted()
        )
        exact += rest.logcdf(slope @ y[seen] - y[~seen])
    mean, error = log_mean(estimates(data, model, MEMORY, "auto", repeats=200))
    assert mean == pytest.approx(exact + uncensored, abs=0.01 + 3 * error) and exact < -0.5


def test_cycle_memorys_hidden_factors_are_those_of_the_dense_normal():
    model, rng = dl.built_in("cycle-memory", roots="newborn"), seeds.generator()
    tree, given = grown(model, MEMORY, until=100), MEMORY | {"median": "uniform(29.99, 30.01)"}
    result = dl.fit(
        seeds.run(data=tree, model=model, parameters=given, method=SHORT), progress=False
    )
    y, seen = np.log((tree.end - tree.birth) / 30), tree.fate == 1
    whole = log_lifetime_covariance(tree.parent)
    slope = whole[np.ix_(~seen, seen)] @ np.linalg.inv(whole[np.ix_(seen, seen)])
    rest = whole[np.ix_(~seen, ~seen)] - slope @ whole[np.ix_(seen, ~seen)]
    drawn = rng.multivariate_normal(slope @ y[seen], rest, 50_000)
    y[~seen] = drawn[(drawn > y[~seen]).all(axis=1)].mean(axis=0)
    expected = y - MEMORY["noise"] ** 2 * np.linalg.solve(whole, y)
    factors = result.tables["states"].to_pandas().set_index("cell").eval("factor_1 + factor_2")
    assert factors[tree.cells["cell"].to_pylist()].to_numpy() == pytest.approx(expected, abs=0.05)
    assert np.abs(expected).max() > 0.15 and "Hidden states" in result.plots()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "others"),
    [
        ({"factors": 0}, {"median": 30, "noise": 0.15}),
        ({"roots": "newborn"}, MEMORY | {"noise": 0.2}),
    ],
    ids=["alone", "beside a feed"],
)
def test_a_rhythm_agrees_with_the_general_filter(options, others):
    model = dl.built_in("cycle-memory", rhythm=True, **options)
    given = others | {"rhythm_memory": 0.8, "rhythm_sd": 0.15}
    given |= {"rhythm_sisters": 0.5, "rhythm_turn": 0.3}
    data = grown(model, given, trees=2, until=100)
    solved, a = log_mean(estimates(data, model, given, "auto", repeats=100))
    blind, b = log_mean(estimates(data, model, given, "unbiased", 1000, 60, guided=False))
    assert solved == pytest.approx(blind, abs=0.1 + 3 * np.hypot(a, b))


@pytest.mark.parametrize(("control", "slope"), [(0, -1), (1, 0), (1.6, 0.6)])
def test_size_control_sets_the_slope_of_added_size(control, slope):
    data = grown(
        "growing-cell",
        GROWTH | {"control": control, "noise": 1e-4},
        trees=60,
        until=600,
        shape="branch",
        interval=0.5,
    )
    whole = np.flatnonzero((data.parent >= 0) & (data.fate == 1))
    born, last = data.value[data.offsets[whole], 0], data.value[data.offsets[whole + 1] - 1, 0]
    assert np.polyfit(born, last - born, 1)[0] == pytest.approx(slope, abs=0.15)


@pytest.mark.parametrize("reporter", ["none", slow("total")])
def test_a_growing_cells_guide_agrees_with_blind_particles(reporter):
    model, given = dl.built_in("growing-cell", reporter=reporter), GROWTH | {"noise": 0.1}
    if reporter != "none":
        given |= REPORTER | {"reporter_noise": 40}
    data = grown(model, given, until=70, interval=10)
    guided, a = log_mean(estimates(data, model, given, "auto", repeats=200))
    blind, b = log_mean(estimates(data, model, given, "unbiased", 4000, 30, guided=False))
    assert guided == pytest.approx(blind, abs=0.1 + 3 * np.hypot(a, b))


def control_from_smoothed_sizes(data):
    """The maximum of the likelihood of the divisions, as if a parabola gave each log size."""
    cells = np.flatnonzero((data.parent >= 0) & (np.diff(data.offsets) > 2))
    times, logs = np.linspace(data.birth[cells], data.end[cells], 30).T, []
    for cell, grid in zip(cells, times, strict=True):
        rows = slice(*data.offsets[cell : cell + 2])
        time, size = data.time[rows], np.log(data.value[rows, 0])
        logs.append(np.polyval(np.polyfit(time, size, min(2, len(time) - 2)), grid))
    born, sharpness = np.exp(logs)[:, :1], np.pi / np.sqrt(3) / GROWTH["division_cv"]

    def cost(control):
        aim = np.log(control * born + (2 - control) * GROWTH["size"])
        rate = GROWTH["growth"] * sharpness / (1 + np.exp(sharpness * (aim - logs)))
        return np.trapezoid(rate, times).sum() - np.log(rate[data.fate[cells] == 1, -1]).sum()

    return optimize.minimize_scalar(cost, bounds=(0, 2)).x


@pytest.mark.slow
def test_a_fit_of_growing_cells_finds_their_size_control():
    data = grown("growing-cell", GROWTH, trees=4, until=130)
    free = {"control": "normal(0.5, 0.7)", "growth": "lognormal(0.02, 0.5)"}
    run = seeds.run(data=data, model="growing-cell", parameters=GROWTH | free, method=SHORT)
    result = dl.fit(run, progress=False)
    for name in free:
        fitted = result.parameters[name]
        assert abs(fitted["estimate"] - GROWTH[name]) < 3 * fitted["sd"] < GROWTH[name]
    fitted = result.parameters["control"]
    assert fitted["estimate"] == pytest.approx(control_from_smoothed_sizes(data), abs=fitted["sd"])
    assert not result.summary["failed_checks"] and "Added size" in result.plots()
