"""Exact likelihoods against references, and what holds of every estimate whatever its seed."""

import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from reporters import BRANCHING, LEVEL_MODEL, SWITCHING, defaults
from support import (
    DATA,
    LEVEL,
    SHARED,
    SPARSE,
    as_lineages,
    estimates,
    irregular_cells,
    needs_shared,
    simulated,
)

import distlineage as dl


@pytest.mark.parametrize(
    ("path", "model", "parameters", "reference"),
    [
        (DATA / "branching.csv", BRANCHING, {}, -4465.7809),
        (DATA / "level-sparse.csv", LEVEL_MODEL, SPARSE, -269.3150),
        pytest.param(
            SHARED / "data/rpos/glucose.csv",
            LEVEL_MODEL,
            {"mean": 170, "sd": 50, "rate": 0.002, "split": 3, "noise": 3},
            -41877.3869,
            marks=needs_shared,
        ),
    ],
)
def test_exact_matches_the_references(path, model, parameters, reference):
    (loglik,) = estimates(dl.read_lineages(path), model, parameters, "auto")
    assert loglik == pytest.approx(reference, abs=1e-3)


@given(st.integers(0, 10_000), st.sampled_from([0, 1e-4, 0.05, 80.0]), st.sampled_from([0, 2.0]))
def test_gaussian_messages_match_the_dense_gaussian_on_irregular_trees(seed, rate, split):
    data, p = as_lineages(irregular_cells(seed)), {**LEVEL, "rate": rate, "split": split}
    (loglik,) = estimates(data, LEVEL_MODEL, p, "exact")
    assert loglik == pytest.approx(twins.level_loglik(data, **p), abs=1e-6)


@pytest.mark.parametrize(
    ("design", "sigma2"),
    [
        ({"generations": 4}, 500),
        ({"generations": 10, "interval": 30}, 500),
        ({"generations": 15, "shape": "branch"}, 1e5),
    ],
)
def test_sum_over_types_matches_full_enumeration_also_when_merging(design, sigma2):
    p = defaults(BRANCHING, sigma2=sigma2)
    data = simulated(BRANCHING, p, **design)
    (loglik,) = estimates(data, BRANCHING, p, "exact")
    assert loglik == pytest.approx(twins.branching_loglik(data, p), abs=1e-4)


@pytest.mark.parametrize("method", ["exact", "pairwise", "unbiased"])
def test_a_zero_likelihood_names_the_tree_cell_and_time(method):
    data = simulated(LEVEL_MODEL, LEVEL, trees=3, generations=3)
    values = data.value.copy()
    values[(data.tree[data.reading_cell] == 1).argmax() + 8] = 1e200
    with pytest.raises(
        dl.InputError, match="time 45 of cell '2' of the tree of root '1' in group '2'"
    ):
        estimates(data.with_values(values, ["value"]), LEVEL_MODEL, LEVEL, method, 100)


@pytest.mark.parametrize("model", [LEVEL_MODEL, SWITCHING])
def test_estimates_do_not_depend_on_the_threads_or_the_cuts(model):
    p = LEVEL if model == LEVEL_MODEL else {"sigma2": 1e5}
    data = simulated(model, p, trees=2, generations=9, interval=15)
    by_threads = [estimates(data, model, p, "pairwise", 48, 3, dl.Threads(n)) for n in (1, 2, 3, 7)]
    assert np.isfinite(by_threads).all() and len(set(by_threads[0])) == 3
    assert all(np.array_equal(by_threads[0], other) for other in by_threads)
