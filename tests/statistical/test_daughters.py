"""Ids never decide which daughter gets which of `divide`'s states."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import seeds
import zoo
from enumerated import VALUES, in_any_order, in_order, lopsided
from support import ROOT, estimates, log_mean, opened, simulated

import distlineage as dl
from distlineage.stochastic.contract import auxiliary_variables


def renumbered(data):
    """The same trees, with the ids in the opposite order."""
    table = data.to_table()
    for name in ("cell", "parent"):
        ids = [None if i is None else 1000 - int(i) for i in table[name].to_pylist()]
        table = table.set_column(table.column_names.index(name), name, pa.array(ids))
    return dl.read_lineages(table)


@pytest.mark.parametrize("share", [0.52, 0.7])
@pytest.mark.parametrize(
    ("method", "guided"), [("auto", True), ("unbiased", True), ("unbiased", False)]
)
def test_both_orders_are_equally_likely(share, method, guided):
    p = VALUES | {"share": share}
    data = simulated(lopsided, p, generations=3, interval=15)
    exact, particles = in_any_order(data, p), 64 if guided else 20_000
    assert abs(exact - in_order(data, p)) > 1e-3
    for numbered in (data, renumbered(data)):
        mean, error = log_mean(
            estimates(numbered, lopsided, p, method, particles, 100, guided=guided)
        )
        assert error < 0.05 and mean == pytest.approx(exact, abs=4 * error + 0.002)


def test_with_an_anchor_the_estimate_is_smooth_where_the_order_is_in_doubt():
    p = VALUES | {"share": 0.52}
    data, rng = simulated(lopsided, p, generations=3, interval=15), seeds.generator()
    far = p | {"share": 0.53, "noise": 0.7}
    line = np.linspace(list(p.values()), list(far.values()), 101)
    with opened(data, lopsided, dl.Likelihood("unbiased", 4), line[:1]) as first:
        likelihood = first.adapted(line[:1], rng)

        def logliks(thetas, auxiliary):
            anchors = np.tile(line[0], (len(thetas), 1))
            return likelihood.terms(thetas, auxiliary, "total", anchors)[:, 0]

        for keys in auxiliary_variables(rng, 20, 1):
            along = logliks(line, np.tile(keys, (len(line), 1)))
            assert np.abs(np.diff(along, 4)).max() < 1e-6  # a jump would stay
        mean, error = log_mean(
            logliks(np.tile(line[-1], (4000, 1)), auxiliary_variables(rng, 4000, 1))
        )
    assert error < 0.02 and mean == pytest.approx(in_any_order(data, far), abs=4 * error + 0.002)


def test_the_order_of_ids_can_be_asked_for():
    by_id = replace(lopsided, first_daughter="id")
    data = simulated(by_id, generations=3, interval=15)
    assert estimates(data, by_id, {}, "exact")[0] == pytest.approx(in_order(data, VALUES))
    assert estimates(renumbered(data), by_id, {}, "exact")[0] < in_order(data, VALUES) - 10


def test_simulated_sisters_come_in_either_order():
    data = simulated(lopsided, trees=400, generations=2)
    first_readings = data.value[data.offsets[:-1][data.parent >= 0], 0].reshape(-1, 2)
    assert np.mean(first_readings[:, 0] > first_readings[:, 1]) == pytest.approx(0.5, abs=0.1)


def test_a_symmetric_model_stays_exact():
    model = zoo.one_state("plain")
    assert dl.loglik(seeds.run(model=model, data=simulated(model))).method == "exact"


@pytest.mark.parametrize("guided", [True, False])
def test_the_draw_of_the_order_adds_little_noise_to_a_symmetric_model(guided):
    model = dl.built_in("branching-reporter")
    data = simulated(model, trees=3, generations=4)
    either, by_id = (
        estimates(
            data, replace(model, first_daughter=first), {}, "pairwise", 1000, 200, guided=guided
        )
        for first in (None, "id")
    )
    # An order that is drawn apart from the stratified types gives five times the sd, or more.
    assert either.std() < 2.5 * by_id.std()


@pytest.mark.slow
def test_the_share_is_found_however_the_cells_are_numbered():
    data = simulated(replace(lopsided, first_daughter="id"), trees=3, generations=4)
    free = VALUES | {"share": "uniform(0.5, 0.95)"}
    for numbered in (data, renumbered(data)):
        fit = dl.fit(
            seeds.run(model=lopsided, data=numbered, parameters=free), progress=False, checks=False
        )
        share = fit.parameters["share"]
        assert fit.converged and abs(share["estimate"] - 0.7) < 4 * share["sd"] < 0.06


WITH_JUMPS = """
from dataclasses import replace
import distlineage as dl, zoo
from enumerated import lopsided
model = replace(lopsided, advance=zoo.jumping)
data = dl.simulate(dl.Run(model=model, design=dl.Design(generations=3)))
print(dl.loglik(dl.Run(model=model, data=data, likelihood=dl.Likelihood("unbiased", 128))).reason)
"""


@pytest.mark.slow
def test_learning_a_guide_for_jumps_and_an_unknown_order_stays_within_its_arrays():
    """Python's debugging allocator aborts if the bytes around a kernel's array have changed."""
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("tests/helpers", "examples"))
    environment = os.environ | {"PYTHONMALLOC": "debug", "PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, "-c", WITH_JUMPS], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "derived" in done.stdout
