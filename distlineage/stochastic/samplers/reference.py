"""The reference: a density that is known, easy to draw from, and fitted to be like the posterior.

It starts as the modes that the search found. After each round of warm-up these are fitted again to
the draws, and are split for as long as the draws support it. Every level of that splitting keeps a
share. The fine levels make the reference efficient, and the coarse ones reach beyond the draws that
it was fitted to. The modes as they were found and the prior keep a share too, so that no region is
ever left out. If the posterior bends or funnels, a second mixture is fitted where it is straight.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from distlineage.stochastic.samplers.kernels import LocalMoves, Step
from distlineage.stochastic.samplers.mixture import Mixture, blend, standard
from distlineage.stochastic.samplers.sample import Sample
from distlineage.stochastic.samplers.splitting import levels
from distlineage.stochastic.samplers.transport import Transport

# Shares of a mixture. Its finest level has the rest.
COARSE, WIDE, LONG, AS_FOUND, PRIOR = 0.2, 0.05, 0.25, 0.04, 0.01
WIDENING, STRETCHING = 2.0, 2.5
MOST_COMPONENTS = 16  # in a level
STRAIGHTENED = 0.6  # the share of the second mixture, if there is one


@dataclass(frozen=True, eq=False)
class Modes:
    """A mixture with levels, in the sampler's own coordinates."""

    found: Mixture  # by the search
    fitted: Mixture
    mixture: Mixture

    @classmethod
    def around(cls, found: Mixture) -> Self:
        return cls._of(found, [found])

    def refitted(self, sample: Sample, most: int = MOST_COMPONENTS) -> Self:
        return self._of(self.found, levels(self.fitted, sample, most))

    @classmethod
    def _of(cls, found: Mixture, fitted: list[Mixture]) -> Self:
        parts = (1 - AS_FOUND - PRIOR, _with_reach(fitted)), (AS_FOUND, found)
        return cls(found, fitted[0], blend(*parts, (PRIOR, standard(found.dimension))))

    def mapped(self, shift: np.ndarray, matrix: np.ndarray) -> Self:
        """In other coordinates."""
        parts = self.found, self.fitted, self.mixture
        return type(self)(*(part.mapped(shift, matrix) for part in parts))


def _with_reach(fitted: list[Mixture]) -> Mixture:
    whole = fitted[0].merged()
    *coarse, finest = [whole] * (len(fitted[0].weights) > 1) + fitted
    return blend(
        (1 - COARSE * bool(coarse) - WIDE - LONG, finest),
        *((COARSE / len(coarse), level) for level in coarse),
        (WIDE, whole.widened(WIDENING)),
        (LONG / 2, whole.stretched(STRETCHING, 4)),
        (LONG / 2, finest.stretched(STRETCHING, 1)),
    )


@dataclass(frozen=True, eq=False)
class Part:
    """A mixture in the coordinates that a map leads to."""

    share: float
    transport: Transport
    mixture: Mixture

    def log_density(self, z: np.ndarray) -> np.ndarray:
        y, log_jacobian = self.transport.forward(z)
        return math.log(self.share) + self.mixture.log_density(y) + log_jacobian


@dataclass(frozen=True, eq=False)
class Reference:
    modes: Modes
    straightened: Part | None = None

    @property
    def parts(self) -> list[Part]:
        if not self.straightened:
            return [Part(1.0, Transport([]), self.modes.mixture)]
        plain = Part(1 - self.straightened.share, Transport([]), self.modes.mixture)
        return [plain, self.straightened]

    def refitted(self, sample: Sample) -> Self:
        modes, transport = self.modes.refitted(sample), Transport.fitted(sample)
        if not transport.layers:
            return type(self)(modes)
        straight = sample._replace(points=transport.forward(sample.points)[0])
        mean, root = straight.shares @ straight.points, np.linalg.cholesky(straight.covariance())
        fitted = levels(Mixture(np.ones(1), mean[None], root[None]), straight, MOST_COMPONENTS)
        return type(self)(modes, Part(STRAIGHTENED, transport, _with_reach(fitted)))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce([part.log_density(z) for part in self.parts])

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts, z = self.parts, np.empty((count, self.modes.found.dimension))
        source = rng.choice(len(parts), count, p=[part.share for part in parts])
        for number, part in enumerate(parts):
            rows = np.flatnonzero(source == number)
            z[rows] = part.transport.inverse(part.mixture.sample(rng, len(rows)))[0]
        return z

    def step(self, rng: np.random.Generator, z: np.ndarray, local: LocalMoves, kernel: str) -> Step:
        """A local move of each row, in the coordinates of a part that is chosen by its share."""
        parts, whole = self.parts, Step(np.empty_like(z), np.empty(len(z)), np.empty(len(z), int))
        source = rng.choice(len(parts), len(z), p=[part.share for part in parts])
        for number, part in enumerate(parts):
            if len(rows := np.flatnonzero(source == number)):
                y, before = part.transport.forward(z[rows])
                y, log_hastings, whole.size[rows] = local.propose(rng, part.mixture, y, kernel)
                whole.z[rows], after = part.transport.inverse(y)
                whole.log_hastings[rows] = log_hastings + before - after
        return whole
