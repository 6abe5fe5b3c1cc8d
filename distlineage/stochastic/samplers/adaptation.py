"""What warm-up changes: proposals, step sizes, the mix of moves and the ladder.

A chain that adapts to its own past no longer has the posterior as its law, so all of this ends
before draws are kept. The walk's step follows its acceptance rate. After each round, the mixture
behind the jumps is fitted again to that round's draws, and the more often jumps are accepted, the
more of the moves are jumps. The rungs of a ladder are respaced so that all neighbours refuse swaps
equally often, since the worst pair limits the flow along all of it.
"""

import math

import numpy as np

from distlineage.stochastic.samplers.chains import JUMP, RENEW, WALK, Chains, Record
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.mixture import (
    Mixture,
    fit_in_detail,
    fit_mixture,
    modes,
    stack,
)
from distlineage.stochastic.samplers.search import Search
from distlineage.stochastic.samplers.settings import MOST_TEMPERATURES
from distlineage.stochastic.samplers.target import Scheme, Target

SEARCH_REJECTION = 0.5  # about what a swap between two stages of the search would have
LADDER_REJECTION = 0.45  # per pair, when the number of rungs is free
WORST_REJECTION = 0.65  # too few rungs then stop short of the prior, rather than never swap
MOSTLY_JUMPS = (WALK, JUMP, JUMP, JUMP)
# By the least acceptance of jumps. Some walks always remain, to leave places that jumps miss.
SCHEDULES = ((0.35, (WALK, *[JUMP] * 7)), (0.08, MOSTLY_JUMPS), (0.0, (WALK, WALK, WALK, JUMP)))


def first_chains(
    search: Search,
    temperatures: int | None,
    target: Target,
    scheme: Scheme,
    rng: np.random.Generator,
) -> Chains:
    """Chains on a ladder made from the search's stages, of any length if `temperatures` is None."""
    found, stages = np.array(search.betas[::-1]), search.stages[::-1]
    betas = _ladder(found, np.full(len(found) - 1, SEARCH_REJECTION), temperatures)
    sources = _nearest(found, betas)
    count, members, dimension = search.z.shape
    z = np.stack(
        [stages[s][np.arange(count), rng.integers(members, size=count)] for s in sources], 1
    )
    chains = Chains(
        z=z,
        keys=np.zeros(0),
        terms=np.zeros(0),
        heading=np.zeros(z.shape[:2], np.int64),
        betas=betas,
        proposals=_fit_rungs([stages[source] for source in sources]),
        log_step=np.full(len(betas), math.log(2.0 / math.sqrt(dimension))),
        schedule=np.array([WALK, JUMP]),
    )
    change_scheme(chains, target, scheme, rng)
    return chains


def change_scheme(chains: Chains, target: Target, scheme: Scheme, rng: np.random.Generator) -> None:
    """A new scheme is a new estimator, so every state needs a new estimate."""
    chains.keys = target.keys(rng, scheme, *chains.z.shape[:2])
    chains.terms = target.terms(chains.z, chains.keys, scheme)
    chains.schedule = _with_renewal(chains.schedule[chains.schedule != RENEW], scheme)


def _with_renewal(moves: np.ndarray, scheme: Scheme) -> np.ndarray:
    """After every second move, as the parameters mix no faster than the keys do."""
    return np.insert(moves, np.arange(2, len(moves) + 1, 2), RENEW) if scheme.anchors else moves


def adapt_step(chains: Chains, record: Record, number: int, noisy: bool) -> None:
    """Robbins-Monro. Noise caps acceptance at any step size, so the step has a floor."""
    if record.kind == WALK:
        miss = record.acceptance.mean(axis=0) - (0.17 if noisy else 0.28)
        floor = math.log((0.5 if noisy else 0.02) / math.sqrt(chains.z.shape[-1]))
        chains.log_step = np.clip(chains.log_step + miss * 2 / (number + 10) ** 0.5, floor, 1.5)


def adapt_proposals(chains: Chains, history: History, earlier: np.ndarray, scheme: Scheme) -> None:
    """Refit to a finished round. `earlier` are more draws for rung 0, which a short round needs."""
    draws = [history.z[:, :, rung] for rung in range(len(chains.betas))]
    draws[0] = np.concatenate([earlier, draws[0].reshape(-1, earlier.shape[-1])])
    chains.proposals = _fit_rungs(draws)
    jumps = history.acceptance_of(JUMP).mean()
    moves = next(moves for least, moves in SCHEDULES if jumps >= least)
    chains.schedule = _with_renewal(np.array(moves), scheme)


def refit_cold_proposal(
    chains: Chains, history: History, scheme: Scheme, rng: np.random.Generator
) -> None:
    offer(chains, fit_in_detail(history.cold(), rng), scheme)


def offer(chains: Chains, proposal: Mixture, scheme: Scheme) -> None:
    """A new mixture for the coldest rung, which is trusted with most moves."""
    hot = [chains.proposals.row(rung) for rung in range(1, len(chains.betas))]
    chains.proposals = stack([proposal, *hot])
    chains.schedule = _with_renewal(np.array(MOSTLY_JUMPS), scheme)


def _fit_rungs(draws: list[np.ndarray]) -> Mixture:
    cold = fit_mixture(draws[0])
    most = len(modes(cold).weights)
    return stack([cold, *(fit_mixture(hot, most) for hot in draws[1:])])


def adapt_ladder(chains: Chains, history: History, temperatures: int | None) -> None:
    """Respace the rungs so that all neighbours swap equally often (Syed et al. 2022)."""
    if len(chains.betas) > 1:
        betas = _ladder(chains.betas, 1 - history.swap_rates().mean(axis=0), temperatures)
        source = _nearest(chains.betas, betas)
        chains.z, chains.keys = chains.z[:, source], chains.keys[:, source]
        chains.terms, chains.heading = (
            chains.terms[:, source],
            np.zeros_like(chains.heading[:, source]),
        )
        chains.proposals, chains.log_step = chains.proposals.row(source), chains.log_step[source]
        chains.betas = betas


def _ladder(betas: np.ndarray, rejection: np.ndarray, rungs: int | None) -> np.ndarray:
    barrier = np.append(0, np.cumsum(np.maximum(rejection, 1e-3)))
    if rungs is None:
        rungs = int(np.clip(math.ceil(barrier[-1] / LADDER_REJECTION) + 1, 2, MOST_TEMPERATURES))
    reach = min(barrier[-1], WORST_REJECTION * (rungs - 1))
    offset = betas[betas > 0].min() / 2  # rejection is even in log beta, and linear next to zero
    spaced = (
        np.exp(np.interp(np.linspace(0, reach, rungs), barrier, np.log(betas + offset))) - offset
    )
    spaced[0] = 1.0
    if reach == barrier[-1]:
        spaced[-1] = betas[-1]
    return spaced


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    offset = known[known > 0].min() / 2
    return np.abs(np.log(wanted[:, None] + offset) - np.log(known + offset)).argmin(axis=1)
