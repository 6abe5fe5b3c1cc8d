"""[vary] for `saem`, on any workers and across a stop."""

from dataclasses import replace
from pathlib import Path

import pytest
from linear_trees import QUIET
from marguet_setup import TRUTH, pulses

import distlineage as dl
from distlineage.inheritance.saem.rounds import Rounds
from distlineage.runners.local_workers import local_workers


@pytest.fixture(scope="module")
def drug_run():
    vary = {"k_p": ["condition", "group"], "k_m": "condition"}
    design = dl.Design(1, 4, 90, 6, conditions=["0 nM", "0.5 nM"], groups=3)
    known = {"0.5 nM.k_m": 20, "inheritance": 0.5}
    truth = TRUTH | known | {"0.5 nM.median.k_p": 4}
    shape = design.lineages().with_input(pulses(360))
    data = dl.simulate(dl.Run(model="gene-expression", data=shape, parameters=truth, vary=vary))
    return dl.Run(model="gene-expression", data=data, parameters=known, vary=vary)


@pytest.mark.slow
def test_a_varied_fit_is_the_same_on_any_threads_and_across_a_stop(drug_run, monkeypatch):
    whole = dl.fit(drug_run, runner=dl.Threads(1), **QUIET)
    ratio = whole.summary["contrasts"]["0.5 nM.median.k_p"]["ratio"]
    assert whole.converged and 1 < ratio["lower"] < 4 / 0.947 < ratio["upper"]
    step = Rounds.step

    def stopping(self, state):
        if len(state.iterations) == 14:
            raise KeyboardInterrupt
        step(self, state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("distlineage.jobs.driver.CHECKPOINT_EVERY", 0)
        patch.setattr(Rounds, "step", stopping)
        dl.fit(drug_run, "out", runner=dl.Threads(3), progress=False, track=False)
    resumed = dl.resume("out", progress=False)
    assert resumed.parameters == whole.parameters and resumed.summary["aic"] == whole.summary["aic"]
    assert "Checks by condition" in resumed.plots()
    assert len(Path("out/groups.csv").read_text().splitlines()) == 7


@pytest.mark.slow
def test_a_varied_fit_is_the_same_in_other_processes(drug_run):
    class Processes(dl.Threads):
        def host(self, builders, most=0):
            return local_workers(builders, 2)

    here, there = (
        dl.fit(drug_run, runner=runner, **QUIET) for runner in (dl.Threads(1), Processes(2))
    )
    assert here.parameters == there.parameters and here.tables == there.tables


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": {"median.k_x": "condition"}}, "Did you mean"),
        ({"vary": {"sigma": "condition"}}, "has no key 'sigma'"),
        ({"vary": {"k_m": "group"}}, "is a constant"),
        ({"vary": {"inheritance": "group"}, "parameters": {"inheritance": 0}}, "at the limit"),
        ({"vary": {"omega.k_p": "condition"}, "method": dl.SAEM("full")}, "only as a whole"),
        ({"parameters": {"0 nM.noise": 3}}, "does not vary by condition"),
        ({"parameters": {"noise.between": 3}}, "does not vary between movies"),
        ({"parameters": {"0 nm.k_m": 3}}, "Did you mean '0 nM'"),
        ({"parameters": {"root_states": [[1, 2]]}}, "only for simulation"),
        ({"reference": "none"}, "not a condition"),
    ],
)
def test_what_cannot_vary_is_refused(drug_run, changes, message):
    with pytest.raises(dl.InputError, match=message):
        dl.fit(replace(drug_run, **changes))
