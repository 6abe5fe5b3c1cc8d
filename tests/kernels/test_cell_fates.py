"""The sum over the types of `cell-fates`, apart from the fit that uses it."""

import itertools

import numpy as np
import pytest
from scipy import stats

import distlineage as dl
from distlineage.lineages.forest import build_forest
from distlineage.stochastic.models.built_in.fates_exact import FatesSolver
from distlineage.stochastic.models.lives.points import life_points
from distlineage.stochastic.models.protocol import parameter_layout

VALUES = {
    "cycle_1": 30,
    "cycle_2": 40,
    "cv_1": 0.2,
    "cv_2": 0.3,
    "death_1": 0.001,
    "death_2": 0.006,
}
VALUES |= {"from_1": [0.8, 0.2], "from_2": [0.3, 0.7], "start": [0.6, 0.4], "together": 0.5}
PHASES = {"g1_1": 0.3, "g1_2": 0.5, "late_cv_1": 0.1, "late_cv_2": 0.15}
PHASES |= {"late_death_1": 0.002, "late_death_2": 0.003}


def grown(model, values, **design):
    data = dl.simulate(dl.Run(model=model, parameters=values, design=dl.Design(**design), seed=1))
    return data, build_forest(life_points(data, model, (1,)))


def in_order(values, layout):
    return np.hstack([values[name] for name, _ in layout]).astype(float)


@pytest.mark.parametrize("phases", [False, True])
def test_parameters_are_found_by_name_among_others_and_in_any_order(phases):
    model = dl.built_in("cell-fates", phases=phases)
    values = VALUES | PHASES if phases else VALUES
    forest, usual = grown(model, values, trees=5, until=100)[1], parameter_layout(model)
    shuffled = [("extra", 3), *reversed(usual)]
    logliks = [
        FatesSolver(2, phases, layout, forest).terms(
            in_order(values | {"extra": [9, 9, 9]}, layout)[None], None, None
        )
        for layout in (usual, shuffled)
    ]
    assert np.isfinite(logliks).all() and (logliks[0] == logliks[1]).all()


def posterior_of_three(data, together):
    """By the types of a root, who is not scored, and of her two daughters."""
    age, joint = data.end - data.birth, np.empty((2, 2, 2))
    for kinds in itertools.product(range(2), repeat=3):
        row = np.array(VALUES[f"from_{kinds[0] + 1}"])[list(kinds[1:])]
        pair = together * row[0] * (kinds[1] == kinds[2]) + (1 - together) * row.prod()
        joint[kinds] = VALUES["start"][kinds[0]] * pair
        for cell in (1, 2):
            mean, cv, death = (VALUES[f"{n}_{kinds[cell] + 1}"] for n in ("cycle", "cv", "death"))
            survival = stats.gamma(cv**-2, scale=mean * cv**2).sf(age[cell])
            joint[kinds] *= survival * np.exp(-death * age[cell])
    return joint.ravel() / joint.sum()


def test_types_are_drawn_from_their_joint_posterior():
    model = dl.built_in("cell-fates")
    movie = grown(model, VALUES, trees=40, until=60)[0]
    trees = (movie.select([tree]) for tree in range(40))
    data = next(tree for tree in trees if tree.fate.tolist() == [1, 0, 0])
    forest, layout = build_forest(life_points(data, model, (1,))), parameter_layout(model)
    solver, rng = FatesSolver(2, False, layout, forest), np.random.default_rng(0)
    draws = np.array([solver.states(in_order(VALUES, layout), rng)["type_2"] for _ in range(4000)])
    counts = np.bincount((draws[:, forest.cell >= 0] @ [4, 2, 1]).astype(int), minlength=8)
    assert stats.chisquare(counts, 4000 * posterior_of_three(data, 0.5)).pvalue > 1e-3
    assert stats.chisquare(counts, 4000 * posterior_of_three(data, 0.3)).pvalue < 1e-6
