"""Predictive checks: the data beside data simulated from the fitted model on the same trees."""

import warnings
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from distlineage.lineages.lineages import Lineages

Simulator = Callable[[], np.ndarray]  # draws a value for each time point and channel

MOST_READINGS, REPLICATES, MOST_WORK = 60_000, 200, 4e6
BINS, FEWEST_PAIRS = 60, 8
QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}
MISFIT = 3.5  # standard deviations of a simulated statistic


def sample_of(data: Lineages) -> Lineages:
    """The first trees, up to enough readings for a check."""
    readings = np.cumsum(np.bincount(data.tree, np.diff(data.offsets)))
    return data.select(np.arange(max(int(np.searchsorted(readings, MOST_READINGS, "right")), 1)))


def predictive(data: Lineages, simulate: Simulator) -> tuple[dict[str, pa.Table], list[str]]:
    """The tables `bands` and `checks`, and a warning if the model misses any of the checks."""
    count = int(np.clip(MOST_WORK / len(data.time), 30, REPLICATES))
    values = np.array([data.value, *(simulate() for _ in range(count))])
    values[:, np.isnan(data.value)] = np.nan
    bands, rows = [], []
    for position, channel in enumerate(data.channels):
        seen = np.flatnonzero(~np.isnan(data.value[:, position]))
        if len(seen):
            bands += _bands(data.time[seen], values[:, seen, position], channel)
            for name, found in _statistics(data, seen, values[:, seen, position]).items():
                rows += _compared(name, channel, found)
    missed = [row for row in rows if row["misfit"]]
    described = "; ".join(
        f"the {row['check']}{' of ' + str(row['channel']) if len(data.channels) > 1 else ''} is "
        f"{row['observed']:.3g}, where it gives {row['lower']:.3g} to {row['upper']:.3g}"
        for row in missed
    )
    warning = f"The fitted model does not reproduce the data: {described}. Consider a richer model."
    tables = {"bands": pa.Table.from_pylist(bands), "checks": pa.Table.from_pylist(rows)}
    return tables, [warning] if missed else []


def _bands(time: np.ndarray, values: np.ndarray, channel: str) -> list[dict[str, object]]:
    times = np.unique(time)
    edges = times[np.unique(np.linspace(0, len(times), BINS, endpoint=False).astype(int))]
    bins, rows = np.searchsorted(edges, time, side="right") - 1, []
    for own in (bins == number for number in range(len(edges))):
        row: dict[str, object] = {"channel": channel, "time": time[own].mean()}
        for source, found in (("observed", values[0, own]), ("simulated", values[1:, own])):
            levels = np.quantile(found, list(QUANTILES.values()))
            row |= {
                f"{source}_{name}": level for name, level in zip(QUANTILES, levels, strict=True)
            }
        rows.append(row)
    return rows


def _relatives(parent: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    daughters = np.flatnonzero(parent >= 0)
    by_mother = daughters[np.argsort(parent[daughters], kind="stable")]
    together = parent[by_mother[1:]] == parent[by_mother[:-1]]
    elder, younger = by_mother[:-1][together], by_mother[1:][together]
    first, last = np.full(len(parent), -1), np.full(len(parent), -1)
    first[parent[by_mother[::-1]]], last[parent[by_mother]] = by_mother[::-1], by_mother
    cousins = np.unique(
        [np.append(first[elder], last[elder]), np.append(first[younger], last[younger])], axis=1
    )
    cousins = cousins[:, (cousins >= 0).all(axis=0)]
    return {
        "mother-daughter correlation": (parent[daughters], daughters),
        "sister correlation": (elder, younger),
        "cousin correlation": (cousins[0], cousins[1]),
    }


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a - a.mean(axis=-1, keepdims=True), b - b.mean(axis=-1, keepdims=True)
    return (a * b).mean(axis=-1) / (a.std(axis=-1) * b.std(axis=-1))


def _statistics(data: Lineages, seen: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    """For the data (row 0) and every replicate. Relatives are compared by their mean readings."""
    cell, time = data.reading_cell[seen], data.time[seen]
    read, starts, counts = np.unique(cell, return_index=True, return_counts=True)
    means = np.full((len(values), len(data.parent)), np.nan)
    means[:, read] = np.add.reduceat(values, starts, axis=1) / counts
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = {
            "mean reading": values.mean(axis=1),
            "sd of readings": values.std(axis=1),
            "drift per unit time": values @ (time - time.mean()) / (len(time) * time.var()),
            "typical change between readings": np.abs(np.diff(values)[:, np.diff(cell) == 0]).mean(
                axis=1
            ),
        }
        for name, (a, b) in _relatives(data.parent).items():
            both = ~np.isnan(means[0, a] + means[0, b])
            if both.sum() >= FEWEST_PAIRS:
                found[name] = _correlation(means[:, a[both]], means[:, b[both]])
    return found


def _compared(name: str, channel: str, found: np.ndarray) -> list[dict[str, object]]:
    observed, simulated = found[0], found[1:]
    if not np.isfinite(found).all():
        return []
    lower, median, upper = np.quantile(simulated, list(QUANTILES.values()))
    beyond = not simulated.min() <= observed <= simulated.max()
    # Simulated statistics may be skewed, so distance is measured on the side where the data lie.
    reach = (upper - median if observed > median else median - lower) / 1.96
    misfit = bool(beyond and abs(observed - median) > MISFIT * reach)
    values = {"observed": observed, "lower": lower, "median": median, "upper": upper}
    return [{"check": name, "channel": channel, **values, "misfit": misfit}]
