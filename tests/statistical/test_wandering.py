from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from support import SHARED, command, estimates, needs_shared, simulated

import distlineage as dl
from distlineage.checks import readings as checks
from distlineage.stochastic.models.built_in import wandering
from distlineage.stochastic.models.protocol import Step

P = {
    "median": 130,
    "trend": 0.0013,
    "root_sd": 0.85,
    "sd": 0.07,
    "rate": 0.0075,
    "slope_sd": 0.0037,
}
P |= {"slope_rate": 0.0075, "split": 0.088, "slope_split": 0.0003, "shift": 0.048, "noise": 4.08}
RATES = st.sampled_from([0.0, 1e-6, 0.01, 0.010001, 0.3])


@given(RATES, RATES, st.sampled_from([0.0, 0.1, 3.0, 20.0]))
def test_a_step_has_the_law_of_its_differential_equation(rate, slope_rate, dt):
    p = SimpleNamespace(**{**P, "trend": 0.0, "rate": rate, "slope_rate": slope_rate})

    def moved(x, *normals):
        rng = SimpleNamespace(normal=iter(normals).__next__)
        return np.array(wandering.advance(x, Step(7.0, dt, 0.0, None), p, rng))

    drift = np.array([[-rate, 1], [0, -rate - slope_rate]])
    kicks = np.diag([2 * rate * p.sd**2, 2 * (rate + slope_rate) * p.slope_sd**2])
    blocks = expm(np.block([[-drift, kicks], [0 * drift, drift.T]]) * dt)  # Van Loan's method
    factor = np.column_stack([moved((0, 0), 1, 0), moved((0, 0), 0, 1)])
    np.testing.assert_allclose(moved((0.2, 0.01), 0, 0), expm(drift * dt) @ [0.2, 0.01], rtol=1e-3)
    np.testing.assert_allclose(
        factor @ factor.T, blocks[2:, 2:].T @ blocks[:2, 2:], rtol=0.01, atol=1e-14
    )


@pytest.mark.parametrize("outliers", [False, True])
def test_it_is_exact_on_a_linear_scale_with_normal_noise_and_guided_otherwise(outliers):
    model = dl.built_in("wandering-level", scale="linear", outliers=outliers)
    p = {**P, "noise": 0.2, "root_sd": 0.3}
    data = simulated(model, p, generations=2)
    found = dl.loglik(dl.Run(model=model, data=data, parameters=p), 300)
    blind = estimates(data, model, p, "unbiased", 20_000, 8, guided=False)
    assert found.method == ("unbiased" if outliers else "exact")
    assert np.log(np.exp(found.estimates).mean()) == pytest.approx(blind.mean(), abs=0.15)


def test_readings_with_no_log_get_advice(capsys):
    dl.write_data(simulated("wandering-level", P).with_values(-np.ones((378, 1)), ["v"]), "a.csv")
    status, _, errors = command(capsys, "init", "wandering-level", "a.csv")
    assert status == 2 and "model.scale=linear" in errors


@needs_shared
def test_it_passes_every_check_on_the_rpos_trees():
    """Near the posterior's mean; docs/models.md has the whole fit."""
    data, seeds = dl.read_lineages(SHARED / "data/rpos/glucose.csv"), iter(range(1000))
    tables, warnings = checks.predictive(
        data, lambda: simulated("wandering-level", P, next(seeds), data).value
    )
    assert len(tables["checks"]) == 7 and not warnings
