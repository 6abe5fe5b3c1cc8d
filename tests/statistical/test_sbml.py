import numpy as np
import pyarrow.csv
import pytest
from sbml_files import ARRIVALS, DIMERS, PAIRING, courses, write
from scipy import linalg
from support import SHARED, needs_shared

SUITE = SHARED / "data/sbml"


def has_moments(counts, mean, sd):
    """The suite's own test of means, and its test of variances with their measured error."""
    root, squares = np.sqrt(len(counts)), np.square(counts - mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = [
            (counts.mean(axis=0) - mean) / sd,
            (squares.mean(axis=0) - sd**2) / squares.std(axis=0),
        ]
    fixed = np.broadcast_to(sd == 0, counts.shape[1:])
    return (squares[:, fixed] < 1e-9).all() and np.nanmax(
        np.abs(np.array(scores)[:, ~fixed]), initial=0
    ) * root < 4.5


def suite_case(number, seed=0):
    table = pyarrow.csv.read_csv(SUITE / f"{number:05}.csv")
    names = [name.removesuffix("-mean") for name in table.column_names if name.endswith("-mean")]
    mean, sd = (
        np.array([table[f"{name}-{kind}"] for name in names], float).T[1:]
        for kind in ("mean", "sd")
    )
    trees = 300 if mean.max() > 3000 else 3000
    return courses(SUITE / f"{number:05}.xml", names, trees, seed), mean, sd


@needs_shared
@pytest.mark.parametrize("number", [19, 28, 32])
def test_the_suites_models_with_rules_and_events(number):
    counts, mean, sd = suite_case(number)
    assert has_moments(counts, mean, sd) and not has_moments(counts, mean, 1.2 * sd)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(set(range(1, 40)) - {19, 28, 29, 32, 33}))
def test_the_rest_of_the_suite(number):
    """Of some 7,000 scores one may be out by chance, but not in two samples."""
    assert any(has_moments(*suite_case(number, seed)) for seed in range(2))


def test_an_event_between_readings_resets_a_count():
    time = np.arange(1, 51.0)[:, None]
    left = np.exp(-0.1 * np.where(time < 22.5, time, time - 22.5))
    kept = 20 * left * (time > 22.5)
    counts = courses(write(**ARRIVALS, events={"time >= 22.5": {"X": "20"}}), "X")
    assert has_moments(counts, kept + 10 * (1 - left), np.sqrt(kept * (1 - left) + 10 * (1 - left)))


def test_an_event_on_a_count_fires_each_time_that_it_is_reached():
    counts = courses(
        write(**DIMERS, reactions=PAIRING, events={"P2 > 30": {"P": "100", "P2": "0"}}), ["P", "P2"]
    )
    pairs, generator = np.arange(31), np.zeros((31, 31))
    generator[pairs, (pairs + 1) % 31] = 0.001 * (100 - 2 * pairs) * (99 - 2 * pairs) / 2
    generator[pairs[1:], pairs[:-1]] = 0.01 * pairs[1:]
    laws = np.array(
        [linalg.expm((generator - np.diag(generator.sum(axis=1))) * t)[0] for t in range(1, 51)]
    )
    mean = laws @ pairs
    assert has_moments(counts[..., 1], mean, np.sqrt(laws @ pairs**2 - mean**2))


def test_an_event_may_set_a_parameter_and_a_strict_trigger_waits():
    path = write(**ARRIVALS, events={"time > 20 && !(X < 0)": {"k": "0", "X": "3"}})
    counts = courses(path, "X")[..., 0]
    assert counts[:, 19].mean() == pytest.approx(10 * (1 - np.exp(-2)), abs=0.3)
    assert counts[:, 29].mean() == pytest.approx(3 * np.exp(-1), abs=0.08)


def test_rules_and_initial_assignments_follow_the_parameters():
    path = write(
        {"X": 0, "twice": 0},
        {"k": 1, "g": 0, "life": 10, "level": 0},
        [("", "X", "cell * piecewise(k, X < 1e6, 0)"), ("X", "", "cell * g * X")],
        rules={"g": "1 / life", "twice": "2 * X"},
        starts={"X": "level", "level": "k * life"},
        volume=2,
    )
    counts = courses(path, ["X", "twice"], k=3)
    left = np.exp(-0.1 * np.arange(1, 51.0))
    assert (counts[..., 1] == 2 * counts[..., 0]).all()
    assert has_moments(counts[..., 0], 60, np.sqrt(60 * (1 - left**2)))
