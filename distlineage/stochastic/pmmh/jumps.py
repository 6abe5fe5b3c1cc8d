"""Draws from independent jumps alone, each repeated in proportion to its weight.

Where estimates are noisy, Metropolis wastes most of them: a refused jump is forgotten, and a lucky
one refuses the next few. But a jump's weight, posterior over proposal, is already an unbiased
measure of how often the chain should be there. So every jump is kept for a whole number of draws
whose mean is proportional to its weight (the importance Markov chain of Andral, Douc, Marival and
Robert). The draws still have the posterior as their law, and R-hat and ESS still judge them, as
one heavy weight shows as a chain that is stuck. About three times fewer estimates are needed.

Each batch is weighed against the proposal that made it, so the proposal may go on learning from
earlier batches. A batch does not depend on where a chain is, so it spreads over many workers. The
mean weight is the evidence.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.pmmh.chains import JUMP, Chains
from distlineage.stochastic.pmmh.history import History
from distlineage.stochastic.pmmh.mixture import Mixture, effective_count, fit_to_weights
from distlineage.stochastic.pmmh.target import Scheme, Target

BATCH = 128  # jumps, of all chains together
FIRST_REFIT = 2  # batches; then whenever their number has doubled
JUDGED_BATCHES, FORGIVEN = 8, 3
POOR = 0.04  # effective draws a jump


@dataclass
class Jumps:
    """Arrays are (jump, chain, ...)."""

    proposal: Mixture
    z: np.ndarray
    loglik: np.ndarray
    log_weight: np.ndarray
    repeats: np.ndarray
    batches: int = 0
    known: float = 0.0  # effective draws behind the first proposal, which fewer cannot better

    @classmethod
    def none_yet(cls, chains: Chains, known: float = 0.0) -> "Jumps":
        count, _, dimension = chains.z.shape
        nothing = np.zeros((0, count))
        z = np.zeros((0, count, dimension))
        return cls(chains.proposals.row(0), z, nothing, nothing, nothing.astype(np.int64), 0, known)

    @property
    def draws(self) -> int:
        """How many every chain has."""
        return int(self.repeats.sum(axis=0).min())

    @property
    def efficiency(self) -> float:
        """Effective draws per jump."""
        return effective_count(self.log_weight) / max(self.log_weight.size, 1)

    @property
    def is_poor(self) -> bool:
        """Judged early. A proposal that many draws vouch for is forgiven a few heavy weights."""
        if self.batches > JUDGED_BATCHES or (self.known and self.batches < JUDGED_BATCHES):
            return False
        usual = np.sort(self.log_weight, axis=None)[: -FORGIVEN if self.known else None]
        return effective_count(usual) < POOR * self.log_weight.size

    def add_batch(self, target: Target, scheme: Scheme, rng: np.random.Generator) -> None:
        count, dimension = self.z.shape[1:]
        due = self.batches >= FIRST_REFIT and self.batches.bit_count() == 1
        if due and effective_count(self.log_weight) >= self.known:
            self.proposal = fit_to_weights(
                self.z.reshape(-1, dimension), self.log_weight.ravel(), self.proposal, rng
            )
        rows = -(-BATCH // count)
        z = self.proposal.sample(rng, rows * count).reshape(rows, count, dimension)
        loglik = target.terms(z, target.keys(rng, scheme, rows, count), scheme)[..., 0]
        log_weight = loglik + target.log_prior(z) - self.proposal.log_density(z)
        self.z, self.loglik = np.vstack([self.z, z]), np.vstack([self.loglik, loglik])
        self.log_weight = np.vstack([self.log_weight, log_weight])
        with np.errstate(invalid="ignore"):
            expected = np.nan_to_num(np.exp(log_weight - self.evidence()[0]))
        repeats = (expected + rng.random(expected.shape)).astype(np.int64)
        self.repeats, self.batches = np.vstack([self.repeats, repeats]), self.batches + 1

    def fill(self, history: History, chains: Chains) -> None:
        """Write as many draws as there are, and room for. The chains end at the last of them."""
        length = history.length = min(self.draws, len(history.z))
        history.jump_weight[:length], history.moves[JUMP] = np.nan, length
        for chain, repeats in enumerate(self.repeats.T if length else ()):
            source = np.repeat(np.arange(len(repeats)), repeats)[:length]
            history.z[:length, chain, 0] = self.z[source, chain]
            history.loglik[:length, chain] = self.loglik[source, chain]
            history.acceptance[:length, chain] = moved = np.diff(source, prepend=-1) > 0
            history.accepted[JUMP, chain] = moved.sum()
            chains.z[chain, 0] = self.z[source[-1], chain]
            chains.terms[chain, 0] = self.loglik[source[-1], chain]

    def evidence(self) -> tuple[float, float]:
        """Its log, and the standard error of that."""
        count = self.log_weight.size
        error = np.sqrt(max(1 / max(self.efficiency, 1e-300) - 1, 0) / count)
        return float(logsumexp(self.log_weight) - np.log(count)), float(error)
