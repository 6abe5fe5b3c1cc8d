"""An invertible map that straightens a posterior's ridges and opens its funnels.

A mixture needs a component for each stretch of a curved ridge, and knows nothing beyond the last.
A map that has learned the curve carries on along it, so each round of warm-up reaches further.

The map is a few triangular layers (Parno and Marzouk 2018), which are chosen greedily. Each takes
one direction as given, and standardises the other coordinates by their mean and their scale as
functions of it. It is fitted by least squares, and has no layer if the draws do not call for one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distlineage.stochastic.samplers.sample import Sample

MOST_LAYERS = 12
# The knots of the mean's quadratic spline, as quantiles, or None for a straight line. The first
# set screens the directions.
KNOTS: tuple[list[float] | None, ...] = (
    [0.5],
    None,
    [],
    [0.2, 0.5, 0.8],
    [0.1, 0.3, 0.5, 0.7, 0.9],
)
REACH = 6.0  # sds along the direction, beyond which a layer is constant
LARGEST_LOG_SCALE = 10.0
PENALTY = 1.5  # for each coefficient; above Akaike's 1, as the layer is the best of many


@dataclass(frozen=True, eq=False)
class Layer:
    turn: np.ndarray  # an orthogonal matrix, after which the direction is the first coordinate
    centre: float  # the mean of that coordinate
    spread: float  # its sd
    knots: np.ndarray
    means: np.ndarray  # coefficient, other coordinate
    log_scales: np.ndarray  # coefficient, other coordinate

    def basis(self, first: np.ndarray) -> np.ndarray:
        t = ((first - self.centre) / self.spread).clip(-REACH, REACH)[:, None]
        return np.hstack([np.ones_like(t), t, t * t, np.square((t - self.knots).clip(0))])

    def _law(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = self.basis(first)
        log_scales = basis[:, : len(self.log_scales)] @ self.log_scales
        return basis[:, : len(self.means)] @ self.means, _bounded(log_scales)

    def forward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and the log Jacobian of this direction of the map, as in `inverse` too."""
        y = z @ self.turn
        means, log_scales = self._law(y[:, 0])
        y[:, 1:] = (y[:, 1:] - means) * np.exp(-log_scales)
        return y, -log_scales.sum(axis=1)

    def inverse(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, log_scales = self._law(y[:, 0])
        turned = np.hstack([y[:, :1], y[:, 1:] * np.exp(log_scales) + means])
        return turned @ self.turn.T, -log_scales.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Transport:
    layers: list[Layer]
    gain: float = 0.0  # in the mean log density of a Gaussian, which says how far the draws bend

    def forward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.zeros(len(z))
        for layer in self.layers:
            z, log_jacobian = layer.forward(z)
            total += log_jacobian
        return z, total

    def inverse(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.zeros(len(y))
        for layer in reversed(self.layers):
            y, log_jacobian = layer.inverse(y)
            total += log_jacobian
        return y, total

    @classmethod
    def fitted(cls, sample: Sample) -> Self:
        layers: list[Layer] = []
        total = 0.0
        while len(layers) < MOST_LAYERS and (best := _best_layer(sample)):
            gain, layer = best
            layers, total = [*layers, layer], total + gain
            sample = sample._replace(points=layer.forward(sample.points)[0])
        return cls(layers, total)


def _best_layer(sample: Sample) -> tuple[float, Layer] | None:
    """Its gain, and the best layer along a coordinate or the longest axis, if any gains."""
    dimension = sample.points.shape[1]
    if dimension < 2 or sample.effective < 4 * (dimension + 2):
        return None
    covariance = sample.covariance()
    directions = [*np.eye(dimension), np.linalg.eigh(covariance)[1][:, -1]]
    turns = [_turn_to(direction) for direction in directions]
    turn = min((_fits(sample, turn, KNOTS[0], (2,))[0] for turn in turns), key=_first)[1].turn
    fits = (fit for knots in KNOTS for fit in _fits(sample, turn, knots, (0, 2, 3)))
    misfit, layer = min(fits, key=_first)
    gain = float(np.linalg.slogdet(covariance)[1] / 2 - misfit)
    return (gain, layer) if gain > 0 else None


def _first(fit: tuple[float, Layer]) -> float:
    return fit[0]


def _turn_to(direction: np.ndarray) -> np.ndarray:
    """It leaves the other coordinates as nearly as they are as it can."""
    order = np.argsort(-np.abs(direction), kind="stable")
    return np.linalg.qr(np.column_stack([direction, np.eye(len(order))[:, order[1:]]])).Q


def _fits(
    sample: Sample, turn: np.ndarray, quantiles: list[float] | None, scale_terms: tuple[int, ...]
) -> list[tuple[float, Layer]]:
    """For each number of terms in the log scale: a layer's misfit for each draw, and the layer."""
    y, shares = sample.points @ turn, sample.shares
    first, rest = y[:, 0], y[:, 1:]
    centre = float(shares @ first)
    spread = float(np.sqrt(shares @ np.square(first - centre))) + 1e-300
    knots = np.quantile(first, quantiles or [], weights=shares, method="inverted_cdf")
    blank = Layer(turn, centre, spread, (knots - centre) / spread, rest[:0], rest[:0])
    powers, fits = blank.basis(first), []
    basis = powers[:, :2] if quantiles is None else powers
    # The ends count for more. Weights that depend on the first coordinate alone bias nothing.
    weights = (shares * np.exp(np.minimum(powers[:, 2], 9) / 4))[:, None]
    unscaled = _regression(basis, rest, weights)
    for terms in scale_terms:
        means, log_scales = unscaled, rest[:0]
        if terms:  # where the scale is small the mean must be precise, so it is fitted again
            first_guess = powers[:, :terms] @ _log_scales(
                powers[:, :terms], rest - basis @ means, weights
            )
            means = _regression(basis, rest, weights * np.exp(-2 * _bounded(first_guess)))
            log_scales = _log_scales(powers[:, :terms], rest - basis @ means, weights)
        if count := (len(means) - 2 + max(terms - 1, 0)) * rest.shape[1]:
            layer = replace(blank, means=means, log_scales=log_scales)
            fits.append((_misfit(sample, layer) + PENALTY * count / sample.effective, layer))
    return fits


def _misfit(sample: Sample, layer: Layer) -> float:
    """Of a Gaussian after the layer: its mean negative log density, less a constant."""
    mapped, log_jacobian = layer.forward(sample.points)
    volume = np.linalg.slogdet(sample._replace(points=mapped).covariance())[1] / 2
    return float(np.nan_to_num(volume - sample.shares @ log_jacobian, nan=np.inf))


def _bounded(log_scales: np.ndarray) -> np.ndarray:
    return log_scales.clip(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)


def _log_scales(basis: np.ndarray, misses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sizes = np.abs(misses)
    logs = np.log(sizes + 1e-3 * sizes.mean(axis=0) + 1e-300)
    return _regression(basis, logs - np.average(logs, axis=0, weights=weights[:, 0]), weights)


def _regression(basis: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column of `values`. They may each have their own column of weights."""
    size, weights = basis.shape[1], weights / weights.sum(axis=0)
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = (weights.T @ products).reshape(weights.shape[1], size, size) + 1e-9 * np.eye(size)
    return np.linalg.solve(normal, ((weights * values).T @ basis)[..., None])[..., 0].T
