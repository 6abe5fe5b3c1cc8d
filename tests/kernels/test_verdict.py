"""What keeps a sampler from counting as converged."""

import pytest

from distlineage.stochastic.fitting.verdict import cautions, objections

MIXED = {"r_hat": 1.001, "ess_bulk": 900.0, "ess_tail": 800.0}
SOUND = {"draws": 1000, "temperatures": 4, "round_trips": [3, 0], "longest_stuck": [12, 9]}


def test_a_sound_run_has_no_objection_even_if_it_is_noisy():
    noisy = SOUND | {"particles": 64, "likelihood_sd": 2.5}
    assert objections({"rate": MIXED}, noisy) == [] and len(cautions(noisy, 0.9)) == 2


@pytest.mark.parametrize(
    ("parameter", "diagnostics", "reason"),
    [
        ({"r_hat": 1.02}, {}, "disagree on 'rate'"),
        ({"r_hat": float("nan")}, {}, "disagree on 'rate'"),
        ({"ess_tail": 300.0}, {}, "effective draws of 'rate'"),
        ({}, {"round_trips": [0, 0]}, "to the hottest and back"),
        ({}, {"longest_stuck": [12, 150]}, "chain 1 was stuck for 150 draws. Extend"),
        ({}, {"longest_stuck": [150, 9], "particles": 64}, "raise `likelihood.particles`"),
    ],
)
def test_each_fault_alone_is_an_objection(parameter, diagnostics, reason):
    (objection,) = objections({"rate": MIXED | parameter}, SOUND | diagnostics)
    assert objection.startswith("Not converged") and reason in objection
