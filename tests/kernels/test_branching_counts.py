"""Branching processes for dye dilution, against references, a twin and enumeration."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from dye_counts import TRUTH, column, dye, fit
from scipy import stats
from support import DATA

import distlineage as dl
from benchmarks import yates


def test_the_reference_fit_and_the_twin():
    counts = dl.read_counts(DATA / "generation-counts.csv")
    result = fit(counts, dye(), out="out")
    np.testing.assert_allclose(
        column(result, "estimate"), [0.19989, 0.10087, 0.70241, 0.0508], atol=1e-4
    )
    np.testing.assert_allclose(column(result, "sd"), [0.00251, 0.00214, 0.0034, 0.00405], rtol=0.02)
    twin = yates.twin_fit(
        counts.count[counts.generation <= counts.time], np.array([0.3, 0.1, 0.3, 0.1])
    )
    np.testing.assert_allclose([column(result, "estimate"), column(result, "sd")], twin, rtol=1e-3)
    assert (
        dl.load("out").parameters == result.parameters
        and "divide.1" in Path("out/report.html").read_text()
    )


def test_the_exact_likelihood_equals_enumeration():
    law = Counter({(0, 0): 1.0})
    for _ in range(2):
        law, before = Counter(), law
        for cells, chance in before.items():
            fates = [
                [((g + 1, g + 1), d), ((), x), ((g,), 1 - d - x)]
                for g in cells
                for d, x in [(0.6, 0.15) if g else (0.2, 0.1)]
            ]
            for outcome in itertools.product(*fates):
                law[tuple(sorted(sum((o for o, _ in outcome), ())))] += chance * np.prod(
                    [p for _, p in outcome]
                )
    for cells in [(0, 1, 2, 2), (0,), (1, 1, 2, 2)]:
        data = dl.read_counts(
            {"time": [2] * 3, "generation": [0, 1, 2], "count": np.bincount(cells, minlength=3)}
        )
        run = dl.Run(
            data=data, model=dye(initial=2), parameters=TRUTH, likelihood=dl.Likelihood("exact")
        )
        assert dl.loglik(run).estimates[0] == pytest.approx(np.log(law[cells]))


def test_the_exact_likelihood_keeps_chances_that_a_fourier_transform_would_drown():
    cells = {"time": [1] * 2, "generation": [0, 1], "count": [150, 300]}
    run = dl.Run(
        data=dl.read_counts(cells),
        model=dye(initial=300),
        parameters=TRUTH,
        likelihood=dl.Likelihood("exact"),
    )
    expected = stats.multinomial.logpmf([150, 150, 0], 300, [0.7, 0.2, 0.1])
    assert expected < -80 and dl.loglik(run).estimates[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [("2,1,-3", "line 3: the count is negative"), ("2,0,3", "replicate"), ("2,x,3", "6\\+")],
)
def test_bad_counts(row, message):
    Path("counts.csv").write_text(f"time,generation,count\n2,0,5\n{row}\n")
    with pytest.raises(dl.InputError, match=message):
        dl.read_counts("counts.csv")
