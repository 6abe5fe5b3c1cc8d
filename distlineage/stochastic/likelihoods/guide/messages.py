"""Gaussian messages: what some readings say about a state, as a sum of weighted squares.

A message is the function exp(level - sum of w (row . x - target)^2 / 2). Multiplying messages
stacks their rows, and putting in x = offset + slopes . v is a change of variables. Gram-Schmidt
then turns any stack into a triangle, whose first rows give the law of the first variables given
the rest, and whose last rows are what is left once those are integrated out. A Kalman filter does
the same by subtracting precisions, which cancels badly when readings are very precise. Here nothing
negative ever arises, so rounding cannot invent a high likelihood for a sampler to find.

The arrays hold floats, or traced numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from distlineage.compiled.tracing import log, sqrt, where

NOTHING = 1e-200  # a weight that counts as none


class Message(NamedTuple):
    level: Any
    weights: np.ndarray
    rows: np.ndarray  # the coefficients, and last the target

    def misses(self, x: np.ndarray) -> np.ndarray:
        return self.rows[:, :-1] @ x - self.rows[:, -1]

    def at(self, x: np.ndarray) -> Any:
        """Its log."""
        return self.level - 0.5 * self.squares(self.misses(x))

    def squares(self, misses: np.ndarray) -> Any:
        return sum(self.weights * misses * misses)

    def through(self, offset: np.ndarray, slopes: np.ndarray) -> "Message":
        """As a function of v, where x = offset + slopes @ v."""
        rows = np.column_stack([self.rows[:, :-1] @ slopes, -self.misses(offset)])
        return Message(self.level, self.weights, rows)

    def packed(self) -> np.ndarray:
        """Of a triangle."""
        above = np.triu_indices(len(self.rows), 1, self.rows.shape[1])
        return np.array([self.level, *self.weights, *self.rows[above]], object)


def packed_size(rows: int, variables: int) -> int:
    return 1 + rows + rows * variables - rows * (rows - 1) // 2


def unpacked(numbers: np.ndarray, rows: int, variables: int) -> Message:
    triangle = np.eye(rows, variables + 1).astype(object)
    triangle[np.triu_indices(rows, 1, variables + 1)] = numbers[1 + rows :]
    return Message(numbers[0], numbers[1 : 1 + rows], triangle)


def standard_normal(count: int, variables: int) -> Message:
    """For the first `count` variables, less the constant that `integrated` would cancel."""
    return Message(0.0, np.ones(count, object), np.eye(count, variables + 1).astype(object))


def product(*messages: Message) -> Message:
    """As a triangle with ones on its diagonal."""
    weights = np.concatenate([message.weights for message in messages])
    rows = np.concatenate([message.rows for message in messages]).astype(object)
    size = rows.shape[1] - 1
    pivots, triangle = np.zeros(size, object), np.eye(size, size + 1).astype(object)
    for j in range(size):
        weighted = weights * rows[:, j]
        pivots[j] = sum(weighted * rows[:, j])
        inverse = (
            where(pivots[j] > NOTHING, 1 / pivots[j], 0.0) if _is_something(pivots[j]) else 0.0
        )
        triangle[j, j + 1 :] = (weighted @ rows[:, j + 1 :]) * inverse
        rows[:, j + 1 :] -= np.outer(rows[:, j], triangle[j, j + 1 :])
    misfit = sum(weights * rows[:, -1] * rows[:, -1])
    return Message(sum(message.level for message in messages) - 0.5 * misfit, pivots, triangle)


def _is_something(pivot: Any) -> bool:
    return not isinstance(pivot, int | float) or pivot > NOTHING


def integrated(joint: Message, count: int) -> tuple[Message, Message]:
    """The law of a triangle's first variables given the others, and the message on those."""
    level = joint.level - 0.5 * log(np.prod(joint.weights[:count]))
    given = Message(0.0, joint.weights[:count], joint.rows[:count])
    return given, Message(level, joint.weights[count:], joint.rows[count:, count:])


def solved(triangle: Message, others: Any = (), noise: Any = None) -> np.ndarray:
    """The peak, given any `others` of its variables. With standard normal `noise`, a draw."""
    count = len(triangle.rows)
    x = np.array([*[0.0] * count, *others], object)
    for j in reversed(range(count)):
        x[j] = triangle.rows[j, -1] - sum(triangle.rows[j, j + 1 : -1] * x[j + 1 :])
        if noise is not None:
            x[j] = x[j] + noise[j] / sqrt(triangle.weights[j])
    return x[:count]


def factored(matrix: np.ndarray, right: np.ndarray) -> Message:
    """The function exp(right . x - x . matrix . x / 2), less any part that does not curve down."""
    size, rest = len(matrix), np.column_stack([matrix, right]).astype(object)
    pivots, triangle = np.zeros(size, object), np.eye(size, size + 1).astype(object)
    for j in range(size):
        curved = rest[j, j] > 1e-9 * abs(matrix[j, j]) + NOTHING
        pivots[j] = where(curved, rest[j, j], 0.0)
        triangle[j, j + 1 :] = rest[j, j + 1 :] * (1 / where(curved, rest[j, j], np.inf))
        rest[j + 1 :, j + 1 :] -= np.outer(rest[j, j + 1 : -1], triangle[j, j + 1 :])
    return Message(0.5 * sum(pivots * triangle[:, -1] * triangle[:, -1]), pivots, triangle)
