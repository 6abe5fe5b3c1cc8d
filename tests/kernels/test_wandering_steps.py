"""A step of `wandering-level`, and the readings that it refuses."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from support import command, simulated
from wandering_values import P

import distlineage as dl
from distlineage.stochastic.models.built_in import wandering
from distlineage.stochastic.models.protocol import Step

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


def test_readings_with_no_log_get_advice(capsys):
    dl.write_data(simulated("wandering-level", P).with_values(-np.ones((378, 1)), ["v"]), "a.csv")
    status, _, errors = command(capsys, "init", "wandering-level", "a.csv")
    assert status == 2 and "model.scale=linear" in errors
