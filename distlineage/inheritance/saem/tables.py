"""The tables of a SAEM result."""

import numpy as np
import pyarrow as pa

from distlineage.inheritance.cells import solve_all
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem.approximation import Approximation
from distlineage.inheritance.saem.metropolis import run_iterations
from distlineage.inheritance.saem.rounds import State
from distlineage.inheritance.saem.worker import Cells
from distlineage.lineages.lineages import Lineages

Z95 = 1.959964
SHOWN_CELLS, FIT_DRAWS = 9, 20


def cell_table(data: Lineages, problem: Problem, mean: np.ndarray, sd: np.ndarray) -> pa.Table:
    """Each cell's rates: exp of the posterior mean log, the sd of the log, and a 95% interval."""
    names = data.cells["cell"]
    columns = {
        "group": data.cells["group"],
        "cell": names,
        "parent": names.take(pa.array(data.parent, mask=data.parent < 0)),
    }
    for k, rate in enumerate(problem.population.rates):
        columns[rate], columns[f"{rate}.log_sd"] = np.exp(mean[:, k]), sd[:, k]
        columns[f"{rate}.lower"] = np.exp(mean[:, k] - Z95 * sd[:, k])
        columns[f"{rate}.upper"] = np.exp(mean[:, k] + Z95 * sd[:, k])
    return pa.table(columns)


def trace_table(problem: Problem, state: State, names: list[str]) -> pa.Table:
    traces = problem.population.reported(np.array([chain.trace for chain in state.chains]))
    chain, iterations = np.meshgrid(
        np.arange(len(state.chains)), np.cumsum([0, *state.iterations]), indexing="ij"
    )
    counters = {"chain": chain.ravel(), "sweep": iterations.ravel()}
    return pa.table(counters | {name: traces[name].ravel() for name in names})


def fit_table(
    data: Lineages, problem: Problem, theta: np.ndarray, cells: Cells, seed: int
) -> pa.Table:
    """For some cells of the largest tree, the range of curves that their posterior rates give."""
    tree = int(np.bincount(data.tree).argmax())
    wanted = np.arange(tree, len(data.roots))[: -(-SHOWN_CELLS // (data.tree == tree).sum())]
    sample, own = data.select(wanted), np.isin(data.tree, wanted)
    small = Problem.of(sample, problem.model, problem.population)
    small.scale, small.level = problem.scale, problem.level
    now, solver, curves = cells.now[own], small.solver(theta), []
    given = Approximation(small, theta, cells.centre[own]).conditionals(may_swap=True)
    for key in np.random.default_rng(seed).integers(0, 2**64, FIT_DRAWS, np.uint64):
        run_iterations(solver, given, small.line, now, solve_all(solver, small.line, now), 4, key)
        curves.append(small.predict(theta, now))
    read = np.unique(sample.reading_cell[sample.observed])
    shown = np.isin(
        sample.reading_cell, read[np.linspace(0, len(read) - 1, SHOWN_CELLS).astype(int)]
    )
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)[:, shown]
    cell = sample.reading_cell[shown]
    return pa.table(
        {
            "group": sample.cells["group"].take(cell),
            "cell": sample.cells["cell"].take(cell),
            "time": sample.time[shown],
            "value": sample.value[shown, 0],
            "lower": low,
            "fit": middle,
            "upper": high,
        }
    )
