"""Means and covariances of the cells in each generation.

In one step a cell leaves two cells in the next generation, or none, or herself. Cells act
independently, so the moments follow from the branching process step by step. With m the means, C
the covariances and M the matrix of a cell's mean offspring, a step takes

    m to M m,    and    C to M C M' + sum over g of m[g] V[g],

where V[g] is the covariance of the offspring of one cell of generation g. The first term carries
the old uncertainty forward, and the second is the new chance in this step. The first state is
taken as known, so C starts at zero.

In continuous time the limit of short steps gives the moment equations, which are linear in m and C
together. They are solved by the Taylor series of their exponential, over substeps short enough for
it to converge fast. This replaces the covariance of the paper's appendix 1, which goes negative.

The last generation stands for itself and all later ones, so its divisions stay in it.
"""

import math
from typing import NamedTuple

import numpy as np

from distlineage.compiled.borrowing import borrow, keep_alive
from distlineage.compiled.jit import helper, kernel, lean

TAYLOR_TERMS, LONGEST_SUBSTEP = 12, 0.4  # for continuous time; the latter in expected events


class Process(NamedTuple):
    """A model as indices into the parameter vector. A point is a condition at a time."""

    position: np.ndarray  # condition, population, period, generation, (divide, die)
    fraction: np.ndarray  # condition, population but the last
    scale: np.ndarray  # per condition: multiplies its first state; or -1
    first: np.ndarray  # condition, generation
    condition: np.ndarray  # per point
    leg_offsets: np.ndarray  # per point: its legs, which are the steps from the start to it
    length: np.ndarray  # per leg, in time steps
    period: np.ndarray
    may_divide: np.ndarray
    continuous: bool


class Scratch(NamedTuple):
    mean: np.ndarray  # three rows
    covariance: np.ndarray  # three matrices
    divide: np.ndarray
    die: np.ndarray


@lean
def _carry(work: Scratch, source: int, target: int, keep: float, full: bool) -> None:
    """With `keep` 1, one discrete step. With 0, the rates of change in continuous time.

    A cell leaves `stay` times herself and `born` in the next generation, on average.
    """
    last, mean, spread = len(work.divide) - 1, work.mean[source], work.covariance[source]
    new_mean, new_spread = work.mean[target], work.covariance[target]
    for i in range(last + 1):
        new_mean[i] = 0.0
        for j in range(last + 1 if full else 0):
            new_spread[i, j] = 0.0
    for i in range(last + 1):
        divide, up = work.divide[i], min(i + 1, last)
        leave = divide + work.die[i]
        stay, born = keep - leave, 2 * divide
        new_mean[i] += stay * mean[i]
        new_mean[up] += born * mean[i]
        if not full:
            continue
        across = -born * (stay if keep else 1.0) * mean[i]
        new_spread[i, i] += leave * (stay if keep else 1.0) * mean[i]
        new_spread[up, up] += 2 * born * (1 - keep * divide) * mean[i]
        new_spread[i, up] += across
        new_spread[up, i] += across
        for j in range(last + 1):
            value, up_j = spread[i, j], min(j + 1, last)
            stay_j, born_j = keep - work.divide[j] - work.die[j], 2 * work.divide[j]
            new_spread[i, j] += value * (stay * stay_j if keep else stay + stay_j)
            new_spread[up, j] += value * born * (stay_j if keep else 1.0)
            new_spread[i, up_j] += value * born_j * (stay if keep else 1.0)
            new_spread[up, up_j] += value * born * born_j * keep


@lean
def _blend(work: Scratch, target: int, kept: float, source: int, added: float, full: bool) -> None:
    for i in range(len(work.divide)):
        work.mean[target, i] = kept * work.mean[target, i] + added * work.mean[source, i]
        for j in range(len(work.divide) if full else 0):
            remaining = kept * work.covariance[target, i, j]
            work.covariance[target, i, j] = remaining + added * work.covariance[source, i, j]


@lean
def _step_means(work: Scratch, length: float) -> None:
    """A discrete `_carry` of row 0 alone, in place."""
    arriving = 0.0
    for i in range(len(work.divide)):
        cells, divide = work.mean[0, i], work.divide[i] * length
        work.mean[0, i] = arriving + (1 - (divide + work.die[i] * length)) * cells
        arriving = 2 * divide * cells
    work.mean[0, len(work.divide) - 1] += arriving


@lean
def _take_leg(work: Scratch, length: float, continuous: bool, full: bool) -> None:
    """Moves row 0. In continuous time the moments obey a linear equation, solved by its series."""
    if not (continuous or full):  # most calls, as slopes need only the means
        _step_means(work, length)
        return
    fastest = 0.0
    for i in range(len(work.divide)):
        fastest = max(fastest, length * (work.divide[i] + work.die[i]))
    substeps = math.ceil(fastest / LONGEST_SUBSTEP) if continuous else 1
    for i in range(len(work.divide)):
        work.divide[i] *= length / max(substeps, 1)
        work.die[i] *= length / max(substeps, 1)
    if not continuous:
        _carry(work, 0, 1, 1.0, full)
        _blend(work, 0, 0.0, 1, 1.0, full)
    for _ in range(substeps if continuous else 0):
        _blend(work, 1, 0.0, 0, 1.0, full)
        for term in range(1, TAYLOR_TERMS + 1):
            _carry(work, 1, 2, 0.0, full)
            _blend(work, 1, 0.0, 2, 1 / term, full)
            _blend(work, 0, 1.0, 1, 1.0, full)


@helper
def scratch_for(process: Process) -> Scratch:
    size = process.first.shape[1]
    return Scratch(np.zeros((3, size)), np.zeros((3, size, size)), np.zeros(size), np.zeros(size))


@lean
def _legs_in_common(process: Process, point: int) -> int:
    """All the legs of the point before, if this one goes on from there; otherwise none."""
    if point == 0 or process.condition[point] != process.condition[point - 1]:
        return 0
    first_leg = process.leg_offsets[point]
    count = process.leg_offsets[point] - process.leg_offsets[point - 1]
    if count > process.leg_offsets[point + 1] - first_leg:
        return 0
    for leg in range(first_leg, first_leg + count):
        if (
            process.length[leg] != process.length[leg - count]
            or process.period[leg] != process.period[leg - count]
            or process.may_divide[leg] != process.may_divide[leg - count]
        ):
            return 0
    return count


@lean
def _first_size(process: Process, beta: np.ndarray, condition: int, population: int) -> float:
    """What multiplies a condition's first state to give this subpopulation's."""
    share = 1.0
    if population < process.fraction.shape[1]:
        share = beta[process.fraction[condition, population]]
    else:
        for other in range(population):
            share -= beta[process.fraction[condition, other]]
    return share * beta[process.scale[condition]] if process.scale[condition] >= 0 else share


@lean
def fill_moments(
    process: Process,
    work: Scratch,
    beta: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    full: bool,
) -> None:
    """Per point. Subpopulations have fixed sizes, so both moments add."""
    size = len(work.divide)
    for population in range(process.position.shape[1]):
        for point in range(len(process.condition)):
            condition, taken = process.condition[point], _legs_in_common(process, point)
            share = _first_size(process, beta, condition, population)
            for i in range(0 if taken else size):
                work.mean[0, i] = process.first[condition, i] * share
                for j in range(size if full else 0):
                    work.covariance[0, i, j] = 0.0
            for leg in range(process.leg_offsets[point] + taken, process.leg_offsets[point + 1]):
                index = process.position[condition, population, process.period[leg]]
                for i in range(size):
                    work.divide[i], work.die[i] = (
                        beta[index[i, 0]] * process.may_divide[leg],
                        beta[index[i, 1]],
                    )
                _take_leg(work, process.length[leg], process.continuous, full)
            for i in range(size):
                mean[point, i] = work.mean[0, i] + (mean[point, i] if population else 0.0)
                for j in range(size if full else 0):
                    covariance[point, i, j] = work.covariance[0, i, j] + (
                        covariance[point, i, j] if population else 0.0
                    )


@kernel
def moments(process: Process, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    held, points, size = scratch_for(process), len(process.condition), process.first.shape[1]
    mean, covariance = np.zeros((points, size)), np.zeros((points, size, size))
    fill_moments(borrow(process), borrow(held), beta, mean, covariance, True)
    keep_alive(held)
    return mean, covariance
