"""Draws from an independent proposal alone, each repeated in proportion to its importance weight.

Where estimates are noisy, Metropolis wastes most of them: a refused proposal is forgotten, and a
lucky one refuses the next few. But a proposal's weight is already an unbiased measure of how often
the chain should be there. So every point is kept for a whole number of draws whose mean is
proportional to its weight (the importance Markov chain of Andral, Douc, Marival and Robert). The
draws still have the posterior as their law, and R-hat and ESS still judge them, as one heavy
weight shows as a chain that is stuck. About three times fewer estimates are needed.

Each batch is weighed against the proposal that made it, so the proposal may go on learning from
earlier batches. A batch does not depend on where a chain is, so it spreads over many workers. The
mean weight is the evidence. If the target is correlated, a weight is relative to the likelihood at
the reference point, as `ReferenceChain` explains. A lucky auxiliary variable that is never replaced
would tilt its chain, so its term is made less noisy.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from distlineage.stochastic.samplers.evidence import (
    BURN_IN,
    Evidence,
    ReferenceChain,
    variance_of_log_mean,
)
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.kernels import INDEPENDENCE
from distlineage.stochastic.samplers.mixture import Mixture, effective_count, fit_to_weights
from distlineage.stochastic.samplers.target import Target, log_prior

BATCH = 128  # points, of all chains together
FIRST_REFIT = 2  # batches; then whenever their number has doubled
JUDGED_BATCHES, FORGIVEN = 8, 3
STUCK = 20  # points for which an auxiliary variable is held
POOR = 0.04  # effective draws a point


@dataclass(eq=False)
class WeightedDraws:
    """The five arrays after the proposal have a row for each point."""

    proposal: Mixture
    z: np.ndarray
    loglik: np.ndarray
    log_weight: np.ndarray
    repeats: np.ndarray
    chain: np.ndarray
    lengths: np.ndarray  # per chain, in draws
    support: float = 0.0  # effective draws behind the first proposal, which fewer cannot better
    reference: ReferenceChain | None = None

    @classmethod
    def begin(
        cls,
        proposal: Mixture,
        chains: int,
        target: Target,
        support: float,
        rng: np.random.Generator,
    ) -> "WeightedDraws":
        draws = cls(
            proposal,
            z=np.zeros((0, proposal.means.shape[-1])),
            loglik=np.zeros(0),
            log_weight=np.zeros(0),
            repeats=np.zeros(0, np.int64),
            chain=np.zeros(0, np.int64),
            lengths=np.zeros(chains, np.int64),
            support=support,
        )
        if target.correlated:
            draws.reference = ReferenceChain.unweighed(target.auxiliary(rng, chains))
            draws.reference.renew(np.arange(chains).repeat(BURN_IN), target, rng)
        return draws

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
        if self.batches > JUDGED_BATCHES or (self.support and self.batches < JUDGED_BATCHES):
            return False
        usual = np.sort(self.log_weight)[: -FORGIVEN if self.support else None]
        return effective_count(usual) < POOR * self.log_weight.size

    def add_batch(self, target: Target, rng: np.random.Generator) -> Target:
        """Returns the target to go on with."""
        due = self.batches >= FIRST_REFIT and self.batches.bit_count() == 1
        if due and effective_count(self.log_weight) >= self.support:
            self.proposal = fit_to_weights(self.z, self.log_weight, self.proposal, rng)
        z, chain = self.proposal.sample(rng, BATCH), self._turns()
        if self.reference:
            auxiliary, at_reference = self.reference.renew(chain, target, rng)
        else:
            auxiliary, at_reference = target.auxiliary(rng, BATCH), np.zeros((BATCH, 1))
        loglik = target.terms(z, auxiliary).sum(axis=1)
        with np.errstate(invalid="ignore"):
            weight = loglik - at_reference.sum(axis=1) + log_prior(z)
            weight = np.where(weight < np.inf, weight - self.proposal.log_density(z), -np.inf)
            self.log_weight = np.append(self.log_weight, weight)
            expected = np.nan_to_num(np.exp(weight - self._log_mean()))
        repeats = (expected + rng.random(BATCH)).astype(np.int64)
        self.z, self.loglik = np.vstack([self.z, z]), np.append(self.loglik, loglik)
        self.repeats, self.chain = np.append(self.repeats, repeats), np.append(self.chain, chain)
        np.add.at(self.lengths, chain, repeats)
        if self.reference and (stuck := _stuck_terms(auxiliary, chain)).any():
            likelihood = target.likelihood.less_noisy(stuck)
            if likelihood is not target.likelihood:
                target = replace(target, likelihood=likelihood)
                self.reference.terms[:, stuck] = -np.inf
                self.reference.renew(np.arange(len(self.lengths)).repeat(BURN_IN), target, rng)
        return target

    def _turns(self) -> np.ndarray:
        """The next batch's chains. Short ones get more points, as only a common length is kept."""
        reached = self.lengths + np.arange(BATCH)[:, None]
        return np.argsort(reached, axis=None, kind="stable")[:BATCH] % len(self.lengths)

    def _log_mean(self) -> float:
        return float(logsumexp(self.log_weight) - np.log(len(self.log_weight)))

    def fill(self, history: History) -> None:
        """Write as many draws as there are, and as there is room for."""
        length = history.length = min(self.draws, history.capacity)
        if not length:
            return
        for chain in range(len(self.lengths)):
            points = np.flatnonzero(self.chain == chain)
            source = np.repeat(points, self.repeats[points])[:length]
            history.z[:length, chain] = self.z[source]
            history.loglik[:length, chain] = self.loglik[source]
            history.acceptance[:length, chain] = np.diff(source, prepend=-1) > 0
        history.log_weight[:length], history.moves[INDEPENDENCE] = np.nan, length
        history.accepted[INDEPENDENCE] = history.acceptance[:length].sum(axis=0)

    def evidence(self) -> Evidence:
        estimate = self._log_mean()
        weights = np.exp(self.log_weight - estimate)[np.argsort(self.chain, kind="stable")]
        if not self.reference:
            return Evidence(estimate, np.sqrt(variance_of_log_mean(weights, len(weights))))
        at_reference, variance = self.reference.loglik()
        variance += variance_of_log_mean(weights[None])
        return Evidence(estimate + at_reference, np.sqrt(variance))


def _stuck_terms(auxiliary: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """From the auxiliary variables of a batch, as (point, term)."""
    by_chain = (auxiliary[chain == number] for number in np.unique(chain))
    return np.logical_or.reduce([(held[STUCK:] == held[:-STUCK]).any(axis=0) for held in by_chain])
