"""Gaussian messages: what some readings say about a state, as a sum of weighted squares.

A message is the function exp(level - sum of w (row . x - target)^2 / 2). Multiplying messages
stacks their rows, and putting in x = offset + slopes @ v is a change of variables. Gram-Schmidt
then turns any stack into a triangle, whose first rows give the law of the first variables given
the rest, and whose last rows are what is left once those are integrated out. This is the
square-root information filter. A plain Kalman filter does the same by subtracting precisions, which
cancels badly when readings are very precise. Here nothing negative ever arises, so rounding cannot
invent a high likelihood for a sampler to find. Nothing is inverted either, so noise may be zero and
a message may say nothing about some directions.

The arrays hold floats, or the traced numbers of `compiled/tracing.py`, which turn these same
formulas into machine code. Arrays of floats may have leading axes, for many messages at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.tracing import Number, Trace, each, log, sqrt, where

NOTHING = 1e-200  # a weight that counts as none
ROUNDING = 1e-9  # the share of a diagonal entry below which its pivot counts as none
# Products in Gram-Schmidt, above which traced code loops over a stack's rows. Writing them all out
# is faster to run, but compiling it takes a minute for sixteen states.
MOST_UNROLLED = 8000


class Message(NamedTuple):
    level: Any
    weights: np.ndarray
    rows: np.ndarray  # the coefficients, and last the target

    def misses(self, x: np.ndarray) -> np.ndarray:
        return _times(self.rows[..., :-1], x) - self.rows[..., -1]

    def squares(self, misses: np.ndarray) -> Any:
        return (self.weights * misses * misses).sum(axis=-1)

    def at(self, x: np.ndarray) -> Any:
        """Its log."""
        return self.level - 0.5 * self.squares(self.misses(x))

    def through(self, offset: np.ndarray, slopes: np.ndarray) -> "Message":
        """As a function of v, where x = offset + slopes @ v."""
        rows = _joined([self.rows[..., :-1] @ slopes, -self.misses(offset)[..., None]], -1)
        return Message(self.level, self.weights, rows)

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """The precision and the pull, for which its log is at(0) + pull x - x precision x / 2."""
        both = (self.weights[..., None] * self.rows[..., :-1]).mT @ self.rows
        return both[..., :-1], both[..., -1]

    def packed(self) -> np.ndarray:
        """The numbers of a triangle. All zeros stand for the message that says nothing."""
        above = self.rows[(..., *np.triu_indices(self.rows.shape[-2], 1, self.rows.shape[-1]))]
        return _joined([np.asarray(self.level)[..., None], self.weights, above], -1, axes=1)


class Transition(NamedTuple):
    """From a state x to offset + slopes @ x + noise @ z, where z is standard normal."""

    offset: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray

    def at(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.offset + _times(self.slopes, x) + _times(self.noise, z)

    def moments(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the result, from those of x."""
        spread = self.slopes @ covariance @ self.slopes.mT + self.noise @ self.noise.mT
        return self.offset + _times(self.slopes, mean), spread

    def given(self, law: Message) -> "Transition":
        """The same transition if z follows `law`, a triangle over z and then x."""
        count = self.noise.shape[-1]
        scatter = np.eye(count) * _inverse_root(law.weights)[..., None]
        right = _joined([law.rows[..., -1:], -law.rows[..., count:-1], scatter], -1)
        moved, size = self.noise @ _back_substituted(law, right), self.slopes.shape[-1]
        return Transition(
            self.offset + moved[..., 0],
            self.slopes + moved[..., 1 : 1 + size],
            moved[..., 1 + size :],
        )


def packed_size(rows: int, variables: int) -> int:
    return 1 + rows + rows * variables - rows * (rows - 1) // 2


def unpacked(numbers: np.ndarray, rows: int, variables: int) -> Message:
    triangle = _unit_triangle(numbers.shape[:-1], rows, variables, numbers.dtype)
    triangle[(..., *np.triu_indices(rows, 1, variables + 1))] = numbers[..., 1 + rows :]
    return Message(numbers[..., 0][()], numbers[..., 1 : 1 + rows], triangle)


def standard_normal(count: int, variables: int) -> Message:
    """For the first `count` variables, less the constant that integrating them out would cancel."""
    return Message(0.0, np.ones(count), np.eye(count, variables + 1))


def product(*messages: Message) -> Message:
    """As a triangle with ones on its diagonal."""
    weights = _joined([message.weights for message in messages], -1, axes=1)
    rows = _joined([message.rows for message in messages], -2)
    batch = np.broadcast_shapes(weights.shape[:-1], rows.shape[:-2])
    size, kind = rows.shape[-1] - 1, np.result_type(weights, rows)
    rows = np.broadcast_to(rows, (*batch, *rows.shape[-2:])).astype(kind)
    is_large = kind.hasobject and len(rows) * size * size > MOST_UNROLLED
    traced = [item for item in rows.flat if isinstance(item, Number)] if is_large else []
    stack = _LoopedStack(weights, rows, traced[0].builder) if traced else _Stack(weights, rows)
    pivots, triangle = np.zeros((*batch, size), kind), _unit_triangle(batch, size, size, kind)
    for j in range(size):
        sums = stack.inner_products(j)
        pivots[..., j : j + 1] = sums[..., :1]
        triangle[..., j, j + 1 :] = sums[..., 1:] * _each(_inverse, sums[..., :1])
        stack.subtract(j, triangle[..., j, j + 1 :])
    misfit = stack.inner_products(size).sum(axis=-1)
    return Message(sum(message.level for message in messages) - 0.5 * misfit, pivots, triangle)


class _Stack:
    """Weighted rows, whose columns Gram-Schmidt makes orthogonal one by one."""

    def __init__(self, weights: np.ndarray, rows: np.ndarray) -> None:
        self._weights, self._rows = weights, rows

    def inner_products(self, j: int) -> np.ndarray:
        """Of column j with itself and with each later one."""
        return _times(self._rows[..., j:].mT, self._weights * self._rows[..., j])

    def subtract(self, j: int, multiples: np.ndarray) -> None:
        """Take these multiples of column j from the later ones."""
        self._rows[..., j + 1 :] -= self._rows[..., j, None] * multiples[..., None, :]


class _LoopedStack:
    """The same for traced numbers, with the rows in memory and a loop over them."""

    def __init__(self, weights: np.ndarray, rows: np.ndarray, builder: Any) -> None:
        self._trace, (self._count, self._width) = Trace(None, builder), rows.shape
        self._weights = self._trace.variables(*weights)
        self._rows = self._trace.variables(*rows.flat)

    def inner_products(self, j: int) -> np.ndarray:
        later = np.arange(self._width - j)
        sums = self._trace.variables(*np.zeros(len(later)))
        with self._trace.loop(self._count) as i:
            row = self._rows.at(i * self._width + j)
            sums[later] += row[later] * (self._weights[i] * row[0])
        return sums[later]

    def subtract(self, j: int, multiples: np.ndarray) -> None:
        with self._trace.loop(self._count) as i:
            row = self._rows.at(i * self._width + j)
            row[1 + np.arange(len(multiples))] -= multiples * row[0]


def pull_back(transition: Transition, below: Sequence[Message]) -> tuple[Message, Message]:
    """Take messages about a transition's results, which lie one after another, back through it.

    Returns the law of its noise given its start, and the message about its start.
    """
    count = transition.noise.shape[-1]
    slopes = _joined([transition.noise, transition.slopes], -1)
    factors, first = [standard_normal(count, slopes.shape[-1])], 0
    for message in below:
        part = slice(first, first + message.rows.shape[-1] - 1)
        factors.append(message.through(transition.offset[..., part], slopes[..., part, :]))
        first = part.stop
    level, weights, rows = product(*factors)
    level = level - 0.5 * log(weights[..., :count].prod(axis=-1))
    law = Message(0.0, weights[..., :count], rows[..., :count, :])
    return law, Message(level, weights[..., count:], rows[..., count:, count:])


def solved(triangle: Message, others: Any = (), noise: Any = None) -> np.ndarray:
    """The peak, given any `others` of its variables. With standard normal `noise`, a draw."""
    count = triangle.rows.shape[-2]
    right = triangle.rows[..., -1] - _times(triangle.rows[..., count:-1], np.asarray(others))
    if noise is not None:
        right = right + noise * _inverse_root(triangle.weights)
    return _back_substituted(triangle, right[..., None])[..., 0]


def normalised(triangle: Message) -> tuple[Any, np.ndarray, np.ndarray]:
    """The log of a triangle's integral, and the mean and covariance of the law that it makes."""
    size = triangle.rows.shape[-2]
    law = Transition(np.zeros(size), np.zeros((size, 0)), np.eye(size)).given(triangle)
    volume = size * math.log(2 * math.pi) - _each(log, triangle.weights).sum(axis=-1)
    return triangle.level + 0.5 * volume, law.offset, law.noise @ law.noise.mT


def factored(precision: np.ndarray, pull: np.ndarray) -> Message:
    """The function exp(pull x - x precision x / 2), less any part that does not curve down."""
    rest, size = _joined([precision, pull[..., None]], -1), precision.shape[-1]
    pivots = np.zeros(rest.shape[:-1], rest.dtype)
    triangle = _unit_triangle(rest.shape[:-2], size, size, rest.dtype)
    for j in range(size):
        pivot = _each(_significant, rest[..., j, j : j + 1], precision[..., j, j : j + 1])
        pivots[..., j : j + 1] = pivot
        triangle[..., j, j + 1 :] = rest[..., j, j + 1 :] * _each(_inverse, pivot)
        rest[..., j + 1 :, j + 1 :] -= (
            rest[..., j, j + 1 : -1, None] * triangle[..., None, j, j + 1 :]
        )
    targets = triangle[..., -1]
    return Message(0.5 * (pivots * targets * targets).sum(axis=-1), pivots, triangle)


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A lower triangular `noise` with that covariance, which may be singular."""
    _, pivots, triangle = factored(covariance, np.zeros(covariance.shape[-1]))
    return (triangle[..., :-1] * _each(sqrt, pivots)[..., None]).mT


def _back_substituted(triangle: Message, right: np.ndarray) -> np.ndarray:
    solution = right.astype(np.result_type(right, triangle.rows))
    count = solution.shape[-2]
    for j in reversed(range(count - 1)):
        later = triangle.rows[..., j : j + 1, j + 1 : count] @ solution[..., j + 1 :, :]
        solution[..., j : j + 1, :] -= later
    return solution


def _significant(pivot: Any, diagonal: Any) -> Any:
    return where(pivot > ROUNDING * abs(diagonal) + NOTHING, pivot, 0.0)


def _inverse(pivot: Any) -> Any:
    return 1 / where(pivot > NOTHING, pivot, math.inf)


def _inverse_root(weights: np.ndarray) -> np.ndarray:
    return 1 / _each(sqrt, weights)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Traced numbers are taken one at a time, and floats all at once."""
    return each(function, *arrays) if arrays[0].dtype == object else function(*arrays)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def _joined(parts: Sequence[np.ndarray], axis: int, axes: int = 2) -> np.ndarray:
    """Join matrices, or with one of `axes` vectors, whose leading axes are broadcast."""
    batch = np.broadcast_shapes(*(part.shape[:-axes] for part in parts))
    whole = [np.broadcast_to(part, (*batch, *part.shape[-axes:])) for part in parts]
    return np.concatenate(whole, axis)


def _unit_triangle(batch: tuple[int, ...], rows: int, variables: int, kind: Any) -> np.ndarray:
    return np.broadcast_to(np.eye(rows, variables + 1), (*batch, rows, variables + 1)).astype(kind)
