"""What a worker holds: a block of trees, and their cells' rates in each of its chains.

A round runs iterations at fixed population parameters and returns summaries of the sufficient
statistics. The rates stay here. They are a function of a snapshot and the orders since, so a
worker that has lost them says so and is sent those.

Trees are independent given the population, so a round's sums are the sums of its blocks'.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from distlineage.inheritance.cells import solve_all
from distlineage.inheritance.population import Population
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem.approximation import Approximation
from distlineage.inheritance.saem.marginal import filter_cells
from distlineage.inheritance.saem.maximisation import turning
from distlineage.inheritance.saem.metropolis import run_iterations
from distlineage.inheritance.saem.starts import fitted_cells

UNRELATED = -2  # the chain in which rates are not inherited, for the indirect estimate
BATCHES = 6  # of a round's iterations, whose means show the Monte Carlo error


@dataclass
class Cells:
    now: np.ndarray  # cell, coordinate
    centre: np.ndarray  # their mean over the last round
    moments: np.ndarray  # sums of the coordinates and their squares, over the rounds that count
    rounds: int = 0

    def part(self, rows: slice | np.ndarray) -> "Cells":
        return Cells(self.now[rows], self.centre[rows], self.moments[:, rows], self.rounds)

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        now, centre = (
            np.vstack([getattr(part, name) for part in parts]) for name in ("now", "centre")
        )
        return cls(now, centre, np.hstack([part.moments for part in parts]), parts[0].rounds)


@dataclass
class Order:
    theta: np.ndarray  # a row for each kind of tree, until it is sent to a block
    iterations: int = field(metadata={"stored_as": "sweeps"})
    key: int
    may_swap: bool
    counts: bool  # towards the cells' moments; if not, they start again


@dataclass
class Summary:
    """What one round says of theta. Matrices are over all of theta."""

    score: np.ndarray  # the mean, which estimates the gradient of the log-likelihood
    scatter: np.ndarray  # the score's covariance: the missing information
    error: np.ndarray  # the covariance of its mean, times the iterations
    complete: np.ndarray  # the information if the rates were known
    gaussian: np.ndarray  # the observed information under the Gaussian approximation
    acceptance: float
    bends: np.ndarray | None = None  # of the score by a movie's shifts, until they are integrated


class Sums(NamedTuple):
    """What one round adds up over a block's cells."""

    scores: np.ndarray  # iteration, parameter
    complete: np.ndarray
    gaussian: np.ndarray
    accepted: float
    bends: np.ndarray


def summary_of(parts: list[Sums], iterations: int, cells: int) -> Summary:
    scores, complete, gaussian, accepted, bends = (
        sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)
    )
    batches = np.array(
        [part.mean(axis=0) for part in np.array_split(scores, min(BATCHES, len(scores)))]
    )
    error = np.cov(batches.T) * iterations / len(batches)
    scatter = np.cov(scores.T, bias=True) + error / iterations
    matrices = scatter, error, complete, gaussian
    return Summary(scores.mean(axis=0), *matrices, accepted / cells, bends)


def _of_noise(
    population: Population, sums: np.ndarray, settled: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From `noise_statistics`: the scores by theta, the complete information and the observed.

    Little is missing about the noise, and for a step that can be ignored. An integral over movies
    needs the true curvature, which the scores' scatter gives once the rounds are long.
    """
    scores = sums[..., :2].reshape(len(sums), -1)
    to_noise = population.log_noise(np.eye(population.size))
    complete = observed = block_diag(*sums.mean(axis=0)[:, [[2, 3], [3, 4]]])
    if settled and to_noise[population.shifts].any():
        observed = complete - np.cov(scores.T)
    return scores @ to_noise.T, to_noise @ complete @ to_noise.T, to_noise @ observed @ to_noise.T


def run_round(problem: Problem, cells: Cells, order: Order, block: int) -> tuple[Cells, Sums]:
    theta, solver, now = order.theta, problem.solver(order.theta), cells.now.copy()
    approximation = Approximation(problem, theta, cells.centre)
    statistics, misfits, noise, moments, acceptance = run_iterations(
        solver,
        approximation.conditionals(order.may_swap),
        approximation.lookahead,
        problem.line,
        now,
        solve_all(solver, problem.line, now),
        order.iterations,
        np.uint64(order.key + block),
    )
    if solver.plain_noise:
        noise[:, 0, 0], noise[:, 0, 2] = misfits - problem.readings, 2 * problem.readings
    # The first iterations still remember the last round's parameters.
    kept, population = slice(min(order.iterations // 2, 4), None), problem.population
    statistics, noise = statistics[kept].reshape(len(noise[kept]), -1), noise[kept]
    scores, complete, gaussian = _of_noise(population, noise, order.counts)
    moving = population.moving
    first, second = population.derivatives(theta)
    information, gaussian_score = approximation.information(first, second)
    scores[:, moving] += statistics @ first.T
    complete[np.ix_(moving, moving)] -= second @ statistics.mean(axis=0)
    gaussian[np.ix_(moving, moving)] += information
    gaussian[moving, moving] += gaussian_score * turning(population, theta)[moving]
    bends = approximation.bends(population.shifts) if population.effects else np.zeros(0)
    summed = (cells.moments + moments) * order.counts
    sums = Sums(scores, complete, gaussian, acceptance * len(now), bends)
    return Cells(now, moments[0] / order.iterations, summed, cells.rounds + 1), sums


class Worker:
    def __init__(self, problem: Problem, block: int) -> None:
        self._problem, self._block = problem, block
        self._chains: dict[int, tuple[Cells, Sums]] = {}

    def start(self, theta: np.ndarray) -> Cells:
        cells = fitted_cells(self._problem, theta)
        return Cells(cells, cells.copy(), np.zeros((2, *cells.shape)))

    def advance(
        self, chain: int, rounds: int, orders: list[Order], snapshot: Cells | None, send_cells: bool
    ) -> tuple[Sums, Cells | None] | None:
        """Bring a chain to the end of `orders`, which is round number `rounds`."""
        problem = self._problem.unrelated() if chain == UNRELATED else self._problem
        cells, sums = (snapshot, None) if snapshot else self._chains.get(chain, (None, None))
        if cells is None or not 0 <= rounds - cells.rounds <= len(orders):
            return None
        for order in orders[len(orders) - (rounds - cells.rounds) :]:
            cells, sums = self._chains[chain] = run_round(problem, cells, order, self._block)
        assert sums is not None
        return sums, cells if send_cells else None

    def bends(self, theta: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The second derivatives of the score by the log medians."""
        approximation = Approximation(self._problem, theta, np.array(centre))
        return approximation.bends(self._problem.population.log_median)

    def loglik(self, theta: np.ndarray, centre: np.ndarray, particles: int, key: int) -> np.ndarray:
        """One estimate for each tree, less the constant that `Problem.constant` gives."""
        problem, line = self._problem, self._problem.line
        ahead = Approximation(problem, theta, np.array(centre)).lookahead
        depth = int(np.cumsum(np.diff(line.daughter_offsets) - ~problem.is_root).max()) + 1
        roots = problem.uniform_cells(theta[problem.population.log_median])
        return filter_cells(
            problem.solver(theta),
            line,
            ahead,
            roots,
            depth,
            particles,
            np.uint64(key + self._block),
        )
