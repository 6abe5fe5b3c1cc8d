"""Adaptive importance sampling, which learns a proposal that the chains would learn slowly.

With many parameters and much data the posterior is narrow and slanted. A random walk then needs
thousands of steps to show its shape, as it uses each likelihood only to accept or refuse. Here the
values themselves are used. At first a quadratic is fitted to the log posterior at a batch of
draws, which gives the Gaussian for the next batch. Once that is close, all draws so far are weighed
against all the proposals that made them, and a mixture is fitted to the weights (adaptive multiple
importance sampling; Cornuet, Marin, Mira and Robert 2012). A fit reaches only a little beyond
the draws that it has, which is too slow along a curved ridge. So a posterior that is not mastered
soon also gets scouts: components at the heaviest draws (Raftery and Bao 2010).

The chains are only offered the result. One that sits in another mode refuses it, and warm-up then
goes on as it would have.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.samplers.mixture import Mixture, effective_count, fit_to_weights, single
from distlineage.stochastic.samplers.target import Target, log_prior

FEWEST_DIMENSIONS, MOST_DIMENSIONS = 6, 30
SMALLEST_BATCH, USUAL_BATCHES, MOST_BATCHES, MOST_QUADRATICS = 192, 32, 120, 12
MOVING = 0.15  # the shift of the mean between two fits, in sds of the wide component
CLOSE, GOOD = 0.06, 0.35  # effective draws per draw
# After so many batches, this power of the posterior is fitted, to reach its tails.
PATIENT, HEATED = 8, 0.7
REFIT_EVERY = 4  # batches, from then on
SCOUTS, SCOUTED_SHARE = 6, 0.5
FITTED_SHARE = 0.8  # the rest lie too far down for a quadratic to hold
LARGEST_SHIFT, LARGEST_SCALING = 3.0, 3.0  # of one batch's Gaussian to the next, in sds


@dataclass(eq=False)
class AdaptiveImportance:
    proposals: list[Mixture]  # of each batch so far, and of the next
    z: np.ndarray
    log_density: np.ndarray
    log_cover: np.ndarray  # the sum of the densities of all batches' proposals
    fitted: Mixture | None = None  # to the weights
    from_fits: int = 0  # draws
    moving: bool = False
    efficiency: float = 0.0  # of the last batch
    noise: float = 0.0  # the sd of the log-likelihood's estimates
    effective: float = 0.0  # draws behind the last proposal

    @classmethod
    def around(cls, draws: np.ndarray, noise: float) -> "AdaptiveImportance":
        return cls([single(draws)], draws[:0], np.zeros(0), np.zeros(0), noise=noise)

    @property
    def finished(self) -> bool:
        return self._ends_after(len(self.proposals) - 1)

    def _ends_after(self, batches: int) -> bool:
        return self._is_easy(batches) or batches >= (MOST_BATCHES if self.moving else USUAL_BATCHES)

    def _is_easy(self, batches: int) -> bool:
        """Noise caps the efficiency, and estimates that have it are too dear to spend on tails."""
        good = self.from_fits > 0 and self.efficiency > GOOD * np.exp(-(self.noise**2))
        if self.noise:
            return good or batches >= PATIENT
        # One batch can look good on a patch of a ridge. Its neighbours' heavy weights then tell.
        enough = self.effective > GOOD * max(self.from_fits, 2 * SMALLEST_BATCH)
        return good and enough and batches <= PATIENT

    def advance(self, target: Target, shared: np.ndarray, rng: np.random.Generator) -> None:
        """If the target is correlated, all draws have the `shared` auxiliary variables."""
        last, dimension = self.proposals[-1], self.z.shape[1]
        z = last.sample(rng, max(SMALLEST_BATCH, (dimension + 1) * (dimension + 2)))
        auxiliary = (
            np.tile(shared, (len(z), 1)) if target.correlated else target.auxiliary(rng, len(z))
        )
        logs = target.terms(z, auxiliary).sum(axis=-1)
        logs = np.nan_to_num(logs + log_prior(z), nan=-np.inf, neginf=-np.inf)
        self.log_cover = np.append(
            np.logaddexp(self.log_cover, last.log_density(self.z)),
            logsumexp([proposal.log_density(z) for proposal in self.proposals], axis=0),
        )
        self.z, self.log_density = np.vstack([self.z, z]), np.append(self.log_density, logs)
        self.efficiency = effective_count(logs - last.log_density(z)) / len(z)
        self.from_fits += len(z) * (self.fitted is not None)
        batches, weights = len(self.proposals), self.log_density - self.log_cover
        close = self.fitted or self.efficiency > CLOSE or batches >= MOST_QUADRATICS
        if close and not (self.fitted and batches > PATIENT and batches % REFIT_EVERY):
            power = HEATED if batches > PATIENT else 1.0
            new = fit_to_weights(self.z, power * self.log_density - self.log_cover, last, rng)
            if self.fitted and new is not last:
                self.moving = bool(new.distances(self.fitted.means[-1])[-1] > MOVING**2)
            self.fitted = self.fitted if new is last else new
            self.effective = effective_count(weights)
        if self.fitted and batches >= PATIENT and not self._ends_after(batches):
            self.proposals.append(_with_scouts(self.fitted, self.z[np.argsort(-weights)[:SCOUTS]]))
        else:
            self.proposals.append(self.fitted or _by_quadratic(last, z, logs))


def _with_scouts(fitted: Mixture, points: np.ndarray) -> Mixture:
    """Each has the shape of the nearest component, but for the last, which is the wide one."""
    nearest = fitted.distances(points)[:, :-1].argmin(axis=1)
    shares = np.full(len(points), SCOUTED_SHARE / len(points))
    return Mixture(
        np.append((1 - SCOUTED_SHARE) * fitted.weights, shares),
        np.vstack([fitted.means, points]),
        np.concatenate([fitted.scales, fitted.scales[nearest]]),
    )


def _by_quadratic(last: Mixture, z: np.ndarray, logs: np.ndarray) -> Mixture:
    kept = np.argsort(-logs)[: int(FITTED_SHARE * np.isfinite(logs).sum())]
    (mean,), (scale,), dimension = last.means, last.scales, z.shape[1]
    x, (a, b) = np.linalg.solve(scale, (z[kept] - mean).T).T, np.triu_indices(dimension)
    terms = np.column_stack([np.ones(len(x)), x, x[:, a] * x[:, b]])
    if len(x) <= terms.shape[1]:
        return single(z[kept]) if len(x) > 2 * dimension else last
    fitted, precision = np.linalg.lstsq(terms, logs[kept])[0], np.zeros((dimension, dimension))
    precision[a, b] = -fitted[1 + dimension :]
    values, axes = np.linalg.eigh(precision + precision.T)
    values = values.clip(1 / LARGEST_SCALING)
    shift = (fitted[1 : 1 + dimension] @ axes / values).clip(-LARGEST_SHIFT, LARGEST_SHIFT)
    root = scale @ axes / np.sqrt(values.clip(max=LARGEST_SCALING**4))
    return Mixture(
        np.ones(1), (mean + scale @ axes @ shift)[None], np.linalg.cholesky(root @ root.T)[None]
    )
