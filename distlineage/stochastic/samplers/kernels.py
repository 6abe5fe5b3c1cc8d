"""Local proposals, and the Metropolis decision.

A kernel proposes a step from each row of `z`, in the light of the reference's component there. It
returns the proposals and the log Hastings ratios, given that component. `size` is between 0 and 1.

To add a kernel, write such a function and list it in `LOCAL_KERNELS`. It then takes its turn in
every fit, and warm-up finds the sizes that suit it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distlineage.stochastic.samplers.mixture import Mixture, choose, log_total
from distlineage.stochastic.samplers.tally import Tally

SIZES = 0.5 ** np.arange(7)
LONGEST_SLIDE = 8.0  # sds
EXPLORING = 0.2  # the share of steps whose size is chosen evenly

Proposed = tuple[np.ndarray, np.ndarray]
# The mixture has one component for each row.
Kernel = Callable[[np.random.Generator, np.ndarray, Mixture, np.ndarray], Proposed]


def decide(log_ratio: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Which proposals are accepted, and with what probability."""
    probability = np.exp(np.minimum(log_ratio, 0))
    return rng.random(probability.shape) < probability, probability


def tempered_change(beta: np.ndarray | float, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """beta (new - old), where zero times infinity, and a tie of two failures, count as zero."""
    with np.errstate(invalid="ignore"):
        change = beta * (new - old)
    return np.where(np.isnan(change), 0.0, change)


def _shaped(rng: np.random.Generator, components: Mixture) -> np.ndarray:
    return np.einsum("nij,nj->ni", components.scales, rng.standard_normal(components.means.shape))


def random_walk(
    rng: np.random.Generator, z: np.ndarray, components: Mixture, size: np.ndarray
) -> Proposed:
    """It trusts only the component's shape, so it goes where the reference does not."""
    # Twice the size that suits a Gaussian (Roberts, Gelman and Gilks 1997) is the largest.
    length = 2 * 2.38 / np.sqrt(z.shape[1]) * size
    return z + length[:, None] * _shaped(rng, components), np.zeros(len(z))


def crank_nicolson(
    rng: np.random.Generator, z: np.ndarray, components: Mixture, size: np.ndarray
) -> Proposed:
    """It keeps the component's Student law, so long steps succeed in any dimension if that fits.

    This is the t-preconditioned step of Grumitt, Karamanis and Seljak (2024).
    """
    freedom, misses = components.freedom, z - components.means

    def widths(offsets: np.ndarray) -> np.ndarray:
        white = np.einsum("nij,nj->ni", components.whitening, offsets)
        return freedom + np.square(white).sum(axis=1)

    total, before = freedom + z.shape[1], widths(misses)
    spread = size * np.sqrt(before / rng.chisquare(total, len(z)))
    misses = np.sqrt(1 - size**2)[:, None] * misses + spread[:, None] * _shaped(rng, components)
    return components.means + misses, total / 2 * np.log(widths(misses) / before)


def slide(
    rng: np.random.Generator, z: np.ndarray, components: Mixture, size: np.ndarray
) -> Proposed:
    """Along one axis of the component, more often a long one. That follows a ridge many times as
    far as a step in all coordinates could.
    """
    axes = components.axes
    axis = axes[np.arange(len(z)), :, choose(rng, np.log(np.linalg.norm(axes, axis=1)))]
    return z + (LONGEST_SLIDE * size * rng.standard_normal(len(z)))[:, None] * axis, np.zeros(
        len(z)
    )


# The names are those under which a result reports each move's acceptance.
WALK, INDEPENDENCE, RENEWAL = "walk", "jump", "renew"
LOCAL_KERNELS: dict[str, Kernel] = {
    WALK: random_walk,
    "slide": slide,
    "crank-nicolson": crank_nicolson,
}


def in_turn(iteration: int) -> str:
    return [*LOCAL_KERNELS][iteration % len(LOCAL_KERNELS)]


class Step(NamedTuple):
    z: np.ndarray
    log_hastings: np.ndarray
    size: np.ndarray  # its place in `SIZES`


@dataclass(frozen=True, eq=False)
class LocalMoves:
    """For each kernel: the chance of each size, and how those have done in this round."""

    chances: dict[str, np.ndarray] = field(default_factory=dict)
    outcomes: Tally = field(default_factory=Tally)

    def propose(
        self, rng: np.random.Generator, mixture: Mixture, z: np.ndarray, kernel: str
    ) -> Step:
        """From (row, ..., dimension). A component is chosen by its share of the density there."""
        before, shape = mixture.log_components(z), z.shape[:-1]
        chosen = choose(rng, before)
        size = rng.choice(len(SIZES), shape, p=self.chances.get(kernel))
        places = tuple(index.ravel() for index in (*np.indices(shape)[1:], chosen))
        rows = z.reshape(-1, z.shape[-1])
        proposed, log_hastings = LOCAL_KERNELS[kernel](
            rng, rows, mixture[places], SIZES[size.ravel()]
        )
        after = mixture.log_components(proposed.reshape(z.shape))
        old, new = (
            np.take_along_axis(logs, chosen[..., None], -1)[..., 0] - log_total(logs)
            for logs in (before, after)
        )
        return Step(proposed.reshape(z.shape), log_hastings.reshape(shape) + new - old, size)

    def note(self, kernel: str, size: np.ndarray, probability: np.ndarray) -> None:
        counted = (probability.ravel(), None)
        totals = [np.bincount(size.ravel(), weights, len(SIZES)) for weights in counted]
        self.outcomes.add(kernel, np.array(totals))

    def learned(self) -> "LocalMoves":
        """Sizes go by their expected squared jump, which unlike a set acceptance survives noise."""
        chances = dict(self.chances)
        for kernel, (accepted, tried) in self.outcomes.sums.items():
            jumps = SIZES**2 * accepted / (tried + 1) + 1e-300
            chances[kernel] = (1 - EXPLORING) * jumps / jumps.sum() + EXPLORING / len(SIZES)
        return LocalMoves(chances)
