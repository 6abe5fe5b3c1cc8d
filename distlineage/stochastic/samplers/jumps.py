"""Draws from independent jumps alone, each repeated in proportion to its weight.

Where estimates are noisy, Metropolis wastes most of them: a refused jump is forgotten, and a lucky
one refuses the next few. But a jump's weight, posterior over proposal, is already an unbiased
measure of how often the chain should be there. So every jump is kept for a whole number of draws
whose mean is proportional to its weight (the importance Markov chain of Andral, Douc, Marival and
Robert). The draws still have the posterior as their law, and R-hat and ESS still judge them, as
one heavy weight shows as a chain that is stuck. About three times fewer estimates are needed.

Each batch is weighed against the proposal that made it, so the proposal may go on learning from
earlier batches. A batch does not depend on where a chain is, so it spreads over many workers. The
mean weight is the evidence. With anchors, a weight is relative to the likelihood at the anchor, as
`HeldKeys` explains. A lucky key that is never replaced would tilt its chain, so its tree gets more
particles.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.samplers.chains import JUMP, Chains
from distlineage.stochastic.samplers.evidence import PINNED_BURN_IN, HeldKeys, variance_of_log_mean
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.mixture import Mixture, effective_count, fit_to_weights
from distlineage.stochastic.samplers.target import Scheme, Target

BATCH = 128  # jumps, of all chains together
FIRST_REFIT = 2  # batches; then whenever their number has doubled
JUDGED_BATCHES, FORGIVEN = 8, 3
STUCK, MORE = 20, 3  # jumps for which a key is held; and the factor on its tree's particles
POOR = 0.04  # effective draws a jump


@dataclass
class Jumps:
    """Arrays have a row for each jump."""

    proposal: Mixture
    z: np.ndarray
    loglik: np.ndarray
    log_weight: np.ndarray
    repeats: np.ndarray
    chain: np.ndarray
    lengths: np.ndarray  # per chain, in draws
    known: float = 0.0  # effective draws behind the first proposal, which fewer cannot better
    held: HeldKeys | None = None
    burnt: int = 0  # renewals of the keys with no jump

    @classmethod
    def begin(
        cls, chains: Chains, target: Target, scheme: Scheme, known: float, rng: np.random.Generator
    ) -> "Jumps":
        count, _, dimension = chains.z.shape
        z, none, lengths = np.zeros((0, dimension)), np.zeros(0), np.zeros(count, np.int64)
        given = z, none, none, lengths[:0], lengths[:0], lengths
        found = cls(chains.proposals.row(0), *given, known)
        if scheme.anchors:
            found.held = HeldKeys.unweighed(chains)
            found._burn_in(target, scheme, rng)
        return found

    def _burn_in(self, target: Target, scheme: Scheme, rng: np.random.Generator) -> None:
        assert self.held is not None
        turns = np.arange(len(self.lengths)).repeat(PINNED_BURN_IN)
        self.held.renew(turns, target, scheme, rng)
        self.burnt += len(turns)

    @property
    def batches(self) -> int:
        return len(self.z) // BATCH

    @property
    def draws(self) -> int:
        """How many every chain has."""
        return int(self.lengths.min())

    @property
    def is_poor(self) -> bool:
        """Judged early. A proposal that many draws vouch for is forgiven a few heavy weights."""
        if self.batches > JUDGED_BATCHES or (self.known and self.batches < JUDGED_BATCHES):
            return False
        usual = np.sort(self.log_weight)[: -FORGIVEN if self.known else None]
        return effective_count(usual) < POOR * self.log_weight.size

    def add_batch(self, target: Target, scheme: Scheme, rng: np.random.Generator) -> Scheme:
        """Returns the scheme to go on with."""
        due = self.batches >= FIRST_REFIT and self.batches.bit_count() == 1
        if due and effective_count(self.log_weight) >= self.known:
            self.proposal = fit_to_weights(self.z, self.log_weight, self.proposal, rng)
        z, chain = self.proposal.sample(rng, BATCH), self._turns()
        if self.held:
            keys, at_anchor = self.held.renew(chain, target, scheme, rng)
        else:
            keys, at_anchor = target.keys(rng, scheme, BATCH), np.zeros((BATCH, 1))
        loglik = target.terms(z, keys, scheme).sum(axis=1)
        with np.errstate(invalid="ignore"):
            weight = loglik - at_anchor.sum(axis=1) + target.log_prior(z)
            weight = np.where(weight < np.inf, weight - self.proposal.log_density(z), -np.inf)
            self.log_weight = np.append(self.log_weight, weight)
            expected = np.nan_to_num(np.exp(weight - self._log_mean()))
        repeats = (expected + rng.random(BATCH)).astype(np.int64)
        self.z, self.loglik = np.vstack([self.z, z]), np.append(self.loglik, loglik)
        self.repeats, self.chain = np.append(self.repeats, repeats), np.append(self.chain, chain)
        np.add.at(self.lengths, chain, repeats)
        if self.held and (stuck := _stuck_trees(keys, chain)).any():
            before, scheme = scheme, target.with_more_particles(scheme, stuck, MORE)
            if scheme is not before:
                self.held.terms[:, stuck] = -np.inf
                self._burn_in(target, scheme, rng)
        return scheme

    def _turns(self) -> np.ndarray:
        """The next batch's chains. Short ones get more jumps, as only a common length is kept."""
        reached = self.lengths + np.arange(BATCH)[:, None]
        return np.argsort(reached, axis=None, kind="stable")[:BATCH] % len(self.lengths)

    def _log_mean(self) -> float:
        return float(logsumexp(self.log_weight) - np.log(len(self.log_weight)))

    def fill(self, history: History, chains: Chains) -> None:
        """Write as many draws as there are, and room for. The chains end at the last of them."""
        length = history.length = min(self.draws, len(history.z))
        history.jump_weight[:length], history.moves[JUMP] = np.nan, length
        for chain in range(len(self.lengths) if length else 0):
            own = np.flatnonzero(self.chain == chain)
            source = np.repeat(own, self.repeats[own])[:length]
            history.z[:length, chain, 0] = self.z[source]
            history.loglik[:length, chain] = self.loglik[source]
            history.acceptance[:length, chain] = moved = np.diff(source, prepend=-1) > 0
            history.accepted[JUMP, chain] = moved.sum()
            chains.z[chain, 0] = self.z[source[-1]]

    def evidence(self) -> tuple[float, float]:
        """Its log, and the standard error of that."""
        estimate, count = self._log_mean(), len(self.z)
        weights = np.exp(self.log_weight - estimate)[np.argsort(self.chain, kind="stable")]
        if not self.held:
            return estimate, float(np.sqrt(variance_of_log_mean(weights, count)))
        at_anchor, variance = self.held.loglik(count + self.burnt)
        return estimate + at_anchor, float(np.sqrt(variance + variance_of_log_mean(weights[None])))


def _stuck_trees(keys: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """From the keys of a batch, as (jump, tree)."""
    each = (keys[chain == own] for own in np.unique(chain))
    return np.logical_or.reduce([(own[STUCK:] == own[:-STUCK]).any(axis=0) for own in each])
