"""Find a start: anneal one population per chain from the prior to the posterior.

A chain that starts far from the data can take very long to arrive, or settle in a poor mode. So a
population is drawn from the prior, and the likelihood is switched on slowly, as a power beta that
rises from 0 to 1. Each rise reweights and resamples the members, and is as large as leaves about
half of them effective. A few Metropolis moves then spread them out again.

The populations never mix, so the chains start independently and a mode that one loses is kept by
another. The steps in temperature that the search takes become the first ladder.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from distlineage.stochastic.likelihoods.diagnosis import zero_likelihood_error
from distlineage.stochastic.likelihoods.placement import division_costs
from distlineage.stochastic.likelihoods.route import DERIVED, OWN
from distlineage.stochastic.samplers.mixture import Mixture, fit_mixture, modes, single, stack
from distlineage.stochastic.samplers.target import Scheme, Target

FEWEST_MEMBERS = 96  # in all the populations together
PRIOR_ATTEMPTS = 10
EFFECTIVE_SHARE = 0.45  # of a population, that a step in temperature leaves
MOST_MOVES, MOST_STAGES = 8, 150
RELEARN_EVERY, MOST_SLACK = 4, 50.0  # stages, and a factor on the error of the messages
NOISIEST = 1.5  # the sd of an estimate, times beta
ROUGHEST = 2.0  # the sd of the messages' error, times beta
MOST_PARTICLES = 2048  # on average; far from the data no count tames the noise


@dataclass
class Search:
    z: np.ndarray  # chain, member, dimension
    loglik: np.ndarray
    keys: np.ndarray  # shared by all members while anchors steer
    beta: float = 0.0
    moves: int = MOST_MOVES
    accepted: float = 0.0  # moves per member at this temperature
    betas: list[float] = field(default_factory=list)
    stages: list[np.ndarray] = field(default_factory=list)  # the members at each of `betas`
    finished: bool = False


def begin(target: Target, scheme: Scheme, chains: int, rng: np.random.Generator) -> Search:
    dimension = target.space.dimension
    members = max(-(-FEWEST_MEMBERS // chains), 5 * dimension)
    z, loglik = np.zeros((chains, members, dimension)), np.full((chains, members), -np.inf)
    for attempt in range(PRIOR_ATTEMPTS):
        failed = np.isinf(loglik)
        z[failed] = rng.standard_normal((failed.sum(), dimension))
        keys = target.keys(rng, scheme, failed.sum())
        loglik[failed] = target.terms(z[failed], keys, scheme)[:, 0]
        if np.isfinite(loglik).mean() > 0.5 or (attempt and np.isinf(loglik).all()):
            break
    failed = np.isinf(loglik)
    if failed.all():
        theta = target.space.theta(np.zeros(dimension))
        raise zero_likelihood_error(target.estimator, theta, scheme.allotment.effort, rng)
    stand_ins = rng.choice((~failed).sum(), failed.sum())
    z[failed], loglik[failed] = z[~failed][stand_ins], loglik[~failed][stand_ins]
    return Search(z, loglik, target.keys(rng, scheme, 1))


def advance(search: Search, target: Target, scheme: Scheme, rng: np.random.Generator) -> Scheme:
    """One move of every member, or else one step down in temperature."""
    if search.moves < MOST_MOVES and search.accepted < (2.0 if search.beta == 1 else 1.0):
        _move(search, target, scheme, rng)
        return scheme
    search.betas.append(search.beta)
    search.stages.append(search.z.copy())
    search.finished = search.beta == 1
    if search.finished:
        return scheme
    _cool(search, rng)
    if scheme.route.exact:
        return scheme
    if scheme.route.guide == DERIVED and (
        len(search.betas) % RELEARN_EVERY == 0 or search.beta == 1
    ):
        scheme = _relearn(search, target, scheme, rng)
    elif scheme.route.guide == OWN and search.beta > 0.01 and len(search.betas) % 2 == 0:
        scheme = target.relearned(scheme, _likely_points(search), rng)
    return scheme if scheme.route.rough else _retune(search, target, scheme, rng)


def likelier_half(search: Search) -> np.ndarray:
    """Their places among all members. A population may lag far behind the others."""
    return np.argsort(-search.loglik.ravel(), kind="stable")[: search.loglik.size // 2]


def _likely_points(search: Search) -> np.ndarray:
    return search.z.reshape(-1, search.z.shape[-1])[likelier_half(search)]


def _relearn(search: Search, target: Target, scheme: Scheme, rng: np.random.Generator) -> Scheme:
    """A derived guide follows the members. Its messages alone serve unless their error shows."""
    new = target.relearned(scheme, best := _likely_points(search), rng)
    new = new.by(slack=float(np.clip(0.1 / search.beta, 1, MOST_SLACK)))
    if new.route.can_be_rough and not new.anchors:
        new = new.by(rough=search.beta * target.roughness(new, best, rng) < ROUGHEST)
    _estimate_again(search, target, new, rng)
    return new


def _estimate_again(
    search: Search, target: Target, scheme: Scheme, rng: np.random.Generator
) -> None:
    search.keys = target.keys(rng, scheme, 1)
    again = _estimate(search, search.z, target, scheme, rng)
    search.loglik = np.where(np.isfinite(again), again, search.loglik)


def _estimate(
    search: Search, z: np.ndarray, target: Target, scheme: Scheme, rng: np.random.Generator
) -> np.ndarray:
    shared = np.tile(search.keys, (*z.shape[:-1], 1))
    keys = shared if scheme.anchors else target.keys(rng, scheme, *z.shape[:-1])
    return target.terms(z, keys, scheme).sum(axis=-1)


def _cool(search: Search, rng: np.random.Generator) -> None:
    behind = search.loglik - search.loglik.max(axis=1, keepdims=True)

    def surplus(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * behind)
        return (
            weights.mean(axis=1) ** 2 / np.square(weights).mean(axis=1)
        ).mean() - EFFECTIVE_SHARE

    most = np.log(1 - search.beta)
    last = surplus(most) >= 0 or len(search.betas) >= MOST_STAGES
    step = 1 - search.beta if last else float(np.exp(brentq(surplus, -80, most, xtol=1e-3)))
    members = behind.shape[1]
    for chain, weights in enumerate(np.exp(step * behind)):
        points = (rng.random() + np.arange(members)) / members * weights.sum()
        picks = np.searchsorted(np.cumsum(weights), points).clip(max=members - 1)
        search.z[chain], search.loglik[chain] = search.z[chain, picks], search.loglik[chain, picks]
    search.beta, search.moves, search.accepted = 1.0 if last else search.beta + step, 0, 0.0


def _retune(search: Search, target: Target, scheme: Scheme, rng: np.random.Generator) -> Scheme:
    """Heat hides noise, so particles are added only as the search cools."""
    old, cost = scheme.allotment, division_costs(target.estimator.forest)
    allowed = NOISIEST / search.beta
    affordable = np.average(old.particles, weights=cost) < MOST_PARTICLES
    if not scheme.anchors and (search.beta < 0.01 or old.sd < allowed or not affordable):
        return scheme

    def anchors() -> Mixture:
        return modes(fit_mixture(search.z))

    if old.sd < allowed:  # so the anchors need only follow the members
        new = Scheme(old, anchors())
    else:
        new = target.retuned(scheme, _likely_points(search), anchors, rng, allowed, 2.0)
        new.allotment.rounds, new.allotment.settled = 0, False
        if not affordable:
            new.allotment.particles = old.particles
    _estimate_again(search, target, new, rng)
    return new


def _move(search: Search, target: Target, scheme: Scheme, rng: np.random.Generator) -> None:
    """Half jump to a draw from their population's shape; half step by a difference of members."""
    chains, members, dimension = search.z.shape
    shapes = stack([single(population) for population in search.z])
    jumps = shapes.sample(rng, members).swapaxes(0, 1)
    pairs = search.z[np.arange(chains)[:, None], rng.integers(members, size=(2, chains, members))]
    size = 1.7 / np.sqrt(dimension) * 2 ** rng.uniform(-2, 0.5, (chains, members, 1))
    walks = search.z + size * (
        pairs[0] - pairs[1] + 0.3 * shapes.steps(rng, members).swapaxes(0, 1)
    )
    jumping = rng.random((chains, members)) < 0.5
    proposed = np.where(jumping[..., None], jumps, walks)
    back, forth = (shapes.log_density(z.swapaxes(0, 1)).T for z in (search.z, proposed))
    loglik = _estimate(search, proposed, target, scheme, rng)
    ratio = search.beta * (loglik - search.loglik) + np.where(jumping, back - forth, 0)
    ratio += target.log_prior(proposed) - target.log_prior(search.z)
    accepted = ratio > -rng.standard_exponential(ratio.shape)
    search.z[accepted], search.loglik[accepted] = proposed[accepted], loglik[accepted]
    search.moves, search.accepted = search.moves + 1, search.accepted + float(accepted.mean())
