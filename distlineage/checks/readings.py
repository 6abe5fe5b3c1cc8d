"""Predictive checks: the data beside data simulated from the fitted model.

A few statistics are worked out for the data, and for many simulated data sets, each from another
draw of the parameters. One that lies well outside all the simulated values is a misfit. With
several conditions, each is also checked on its own.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distlineage.checks import surprises
from distlineage.checks.relatives import FEWEST_PAIRS, correlation, relatives
from distlineage.errors import FailedCheck, listed
from distlineage.lineages.lineages import Lineages

Simulator = Callable[[], np.ndarray]  # draws a value for each time point and channel
Statistics = dict[tuple[str, str, str], np.ndarray]  # by check, channel and condition
Checks = tuple[dict[str, pa.Table], list[FailedCheck]]

MOST_READINGS, REPLICATES, MOST_WORK = 60_000, 200, 4e6
BINS = 60
QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}
MISFIT = 3.5  # standard deviations of a simulated statistic
ADVICE = {
    "mean reading": "Check the background and the units, and that no prior holds the level back.",
    "sd of readings": "Let cells differ more, as a slow or inherited state or a log scale does.",
    "drift": "The movie is not steady: add a trend or an input, or leave out its start.",
    "typical change": "Add a faster time scale or heavy-tailed noise; look for tracking errors.",
    "mother-daughter": "Change what daughters inherit, or add a second time scale.",
    "sister": "Give sisters something that they share from birth, or let them part more.",
    "cousin": "Add a state that lasts for several generations, or let movies differ under [vary].",
    "share of cells": "Add a type of cell, or let the rates change with time or age.",
    "divisions": "Add a type of cell that stops dividing, or let the rates change with time.",
    "completed lifetime": "Try another law for the lifetime, or more types or factors.",
    "added size": "Let the aim of size control drift, or fit a steady stretch of the movie.",
}


def sampled_trees(data: Lineages) -> np.ndarray:
    """The first trees of each condition, up to enough readings for a check."""
    condition = _condition_codes(data)[data.roots]
    order = np.argsort(condition, kind="stable")
    turn = np.empty_like(order)
    turn[order] = np.arange(len(order)) - np.searchsorted(condition[order], condition[order])
    order = np.argsort(turn, kind="stable")
    size = np.cumsum(np.bincount(data.tree, np.diff(data.offsets).clip(1))[order])
    enough = max(int(np.searchsorted(size, MOST_READINGS, "right")), int((turn == 0).sum()))
    return np.sort(order[:enough])


def sample_of(data: Lineages) -> Lineages:
    return data.select(sampled_trees(data))


def _condition_codes(data: Lineages) -> np.ndarray:
    if not data.has("condition"):
        return np.zeros(len(data.parent), np.int64)
    return data.cells["condition"].dictionary_encode().indices.to_numpy()


def subsets(data: Lineages) -> Iterator[tuple[str, np.ndarray]]:
    """All cells, under an empty name, and then those of each condition if there are several."""
    codes = _condition_codes(data)
    yield "", codes >= 0
    if codes.any():
        for code, name in enumerate(data.cells["condition"].unique().to_pylist()):
            yield name, codes == code


def replicates(data: Lineages, simulate: Simulator, most: int = REPLICATES) -> np.ndarray:
    """The data's values, and then simulated ones with the same gaps."""
    count = int(np.clip(MOST_WORK / len(data.time), 30, most))
    values = np.array([data.value, *(simulate() for _ in range(count))])
    values[:, np.isnan(data.value)] = np.nan
    return values


def predictive(data: Lineages, simulate: Simulator) -> Checks:
    """On the data's own trees: the tables `bands`, `checks` and `worst`, and the failed checks."""
    values = replicates(data, simulate)
    tables, failed = judged(reading_statistics(data, values))
    simulated = np.tile(data.time, len(values) - 1), values[1:].reshape(-1, values.shape[2])
    return tables | {
        "bands": bands(data, *simulated),
        "worst": surprises.worst(data, values),
    }, failed


def bands(data: Lineages, time: np.ndarray, value: np.ndarray) -> pa.Table:
    """Quantiles over time, of the data and of these simulated readings."""
    rows = []
    for position, channel in enumerate(data.channels):
        sources = {"observed": (data.time, data.value), "simulated": (time, value)}
        times = np.unique(data.time[~np.isnan(data.value[:, position])])
        if not len(times):
            continue
        edges = times[np.unique(np.linspace(0, len(times), BINS, endpoint=False).astype(int))]
        columns: dict[str, Any] = {}
        for source, (when, readings) in sources.items():
            seen = np.flatnonzero(~np.isnan(readings[:, position]))
            bins = (np.searchsorted(edges, when[seen], "right") - 1).clip(0).astype(np.int8)
            order = np.argsort(bins, kind="stable")
            parts = np.split(seen[order], np.searchsorted(bins[order], np.arange(1, len(edges))))
            columns.setdefault(
                "time", [when[part].mean() for part in parts if source == "observed"]
            )
            levels = [
                np.quantile(
                    readings[part, position] if len(part) else np.nan, [*QUANTILES.values()]
                )
                for part in parts
            ]
            columns |= {
                f"{source}_{name}": level
                for name, level in zip(QUANTILES, np.transpose(levels), strict=True)
            }
        rows += pa.table({"channel": [channel] * len(edges), **columns}).to_pylist()
    return pa.Table.from_pylist(rows)


def reading_statistics(data: Lineages, values: np.ndarray) -> Statistics:
    """The statistics of each data set in `values`. Relatives are compared by mean readings."""
    statistics: Statistics = {}
    pairs = relatives(data.parent)
    for condition, cells in subsets(data):
        for position, channel in enumerate(data.channels):
            seen = np.flatnonzero(~np.isnan(data.value[:, position]) & cells[data.reading_cell])
            if len(seen):
                of_channel = _statistics(data, pairs, seen, values[:, seen, position])
                statistics |= {
                    (name, channel, condition): replicated
                    for name, replicated in of_channel.items()
                }
    return statistics


def _statistics(
    data: Lineages, pairs: Mapping[str, Any], seen: np.ndarray, values: np.ndarray
) -> dict[str, np.ndarray]:
    cell, time = data.reading_cell[seen], data.time[seen]
    read, starts, counts = np.unique(cell, return_index=True, return_counts=True)
    means, column = np.add.reduceat(values, starts, axis=1) / counts, np.full(len(data.parent), -1)
    column[read] = np.arange(len(read))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        changes = np.abs(np.diff(values)[:, np.diff(cell) == 0])
        statistics = {
            "mean reading": values.mean(axis=1),
            "sd of readings": values.std(axis=1),
            "drift per unit time": values @ (time - time.mean()) / (len(time) * time.var()),
            "typical change between readings": changes.mean(axis=1),
        }
        for name, both in pairs.items():
            a, b = column[both][:, (column[both] >= 0).all(axis=0)]
            if len(a) >= FEWEST_PAIRS:
                statistics[f"{name} correlation"] = correlation(means[:, a], means[:, b])
    return statistics


def stacked(observed: Statistics, simulated: Sequence[Statistics]) -> Statistics:
    """Join the statistics of data sets that each have their own trees, the observed one first."""
    return {
        key: np.concatenate(
            [statistics.get(key, [np.nan]) for statistics in (observed, *simulated)]
        )
        for key in observed
    }


def judged(statistics: Statistics) -> Checks:
    """The table of checks, and those that fail. Each array has the observed value first."""
    rows = [row for key, values in statistics.items() for row in _compared(*key, values)]
    missed: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in rows:
        if row["misfit"]:
            missed.setdefault((row["check"], row["channel"]), []).append(row)
    several = len({row["channel"] for row in rows} - {""}) > 1
    return {"checks": pa.Table.from_pylist(rows)}, [
        _failure(misfits, several) for misfits in missed.values()
    ]


def _compared(
    name: str, channel: str, condition: str, replicated: np.ndarray
) -> list[dict[str, Any]]:
    observed, simulated = replicated[0], replicated[1:][np.isfinite(replicated[1:])]
    if not (np.isfinite(observed) and len(simulated) > 0.8 * len(replicated)):
        return []
    lower, median, upper = np.quantile(simulated, list(QUANTILES.values()))
    beyond = not simulated.min() <= observed <= simulated.max()
    # Simulated statistics may be skewed, so distance is measured on the side where the data lie.
    reach = (upper - median if observed > median else median - lower) / 1.96
    misfit = bool(beyond and abs(observed - median) > MISFIT * reach)
    values = {"observed": observed, "lower": lower, "median": median, "upper": upper}
    return [{"check": name, "channel": channel, **values, "misfit": misfit, "condition": condition}]


def _failure(rows: list[dict[str, Any]], several: bool) -> FailedCheck:
    row, conditions = rows[0], [row["condition"] for row in rows if row["condition"]]
    which = f" of {row['channel']}" if several and row["channel"] else ""
    which += f" in {row['condition']!r}" if row["condition"] else ""
    others = conditions[1:] if row["condition"] else conditions
    elsewhere = f" It also fails in {listed(others, 4)}." if others else ""
    advice = next(text for key, text in ADVICE.items() if key in row["check"])
    return FailedCheck(
        f"the {row['check']}{which} is {row['observed']:.3g}, where it gives {row['lower']:.3g} "
        f"to {row['upper']:.3g}.{elsewhere}",
        f"If the conditions differ, say how under [vary]. {advice}" if conditions else advice,
        check_title(row),
    )


def check_title(row: Mapping[str, Any]) -> str:
    channel = f" ({row['channel']})" if row["channel"] else ""
    return f"Check: {row['check']}{channel}"
