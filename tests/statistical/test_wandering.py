import numpy as np
import pytest
import seeds
from support import SHARED, estimates, needs_shared, simulated
from wandering_values import P

import distlineage as dl
from distlineage.checks import readings as checks


@pytest.mark.parametrize("outliers", [False, True])
def test_it_is_exact_on_a_linear_scale_with_normal_noise_and_guided_otherwise(outliers):
    model = dl.built_in("wandering-level", scale="linear", outliers=outliers)
    p = {**P, "noise": 0.2, "root_sd": 0.3}
    data = simulated(model, p, generations=2)
    evaluation = dl.loglik(seeds.run(model=model, data=data, parameters=p), 300)
    blind = estimates(data, model, p, "unbiased", 20_000, 8, guided=False)
    assert evaluation.method == ("unbiased" if outliers else "exact")
    assert np.log(np.exp(evaluation.estimates).mean()) == pytest.approx(blind.mean(), abs=0.15)


@needs_shared
def test_it_passes_every_check_on_the_rpos_trees():
    """Near the posterior's mean; docs/models.md has the whole fit."""
    data, numbers = dl.read_lineages(SHARED / "data/rpos/glucose.csv"), iter(range(1000))
    tables, warnings = checks.predictive(
        data, lambda: simulated("wandering-level", P, next(numbers), data).value
    )
    assert len(tables["checks"]) == 7 and not warnings
