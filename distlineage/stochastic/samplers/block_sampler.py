"""The sampler for many conditions or movies: its phases, around the moves of `blocks.py`.

The search would be slow in so many dimensions, so it fits all trees with the same values. The
blocks then part during warm-up, which goes on until the chains agree. There is no tempering.
"""

import numpy as np
from scipy.special import logsumexp

from distlineage.errors import InputError
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.parameters.varied_space import VariedSpace
from distlineage.stochastic.samplers import adaptation
from distlineage.stochastic.samplers.blocks import Blocks
from distlineage.stochastic.samplers.chains import WALK, Chains
from distlineage.stochastic.samplers.convergence import mixing
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.mixture import single, stack
from distlineage.stochastic.samplers.sampler import Sampler
from distlineage.stochastic.samplers.settings import PMMH
from distlineage.stochastic.samplers.state import State
from distlineage.stochastic.samplers.target import Scheme, Target
from distlineage.stochastic.samplers.warm_up import (
    FIRST_ROUND,
    LONGEST_ROUND,
    SHORTEST_LAST_ROUND,
    WARM_R_HAT,
)

MOST_JOINT = 12  # coordinates that the usual sampler takes all at once
FEWEST_WEIGHTS, MOST_WEIGHTS, WEIGHTS_A_STEP, PRECISE = 160, 1600, 8, 0.1


def needs_blocks(space: ParameterSpace) -> bool:
    if not isinstance(space, VariedSpace):
        return False
    return bool(space.of_movies.size or (space.of_conditions.size and space.dimension > MOST_JOINT))


class Pooled(ParameterSpace):
    """Every condition at the same coordinates, and every movie at the common value."""

    def __init__(self, space: VariedSpace) -> None:
        self._space, self._shared = space, np.setdiff1d(space.shared, space.spreads)
        self.dimension = max(len(self._shared) + space.of_conditions.shape[1], 1)

    def spread(self, z: np.ndarray) -> np.ndarray:
        found, count = np.zeros((*z.shape[:-1], self._space.dimension)), len(self._shared)
        found[..., self._shared] = z[..., :count]
        if self._space.of_conditions.size:
            found[..., self._space.of_conditions] = z[..., None, count:]
        return found

    def theta(self, coordinates: np.ndarray) -> np.ndarray:
        return self._space.theta(self.spread(coordinates))


class BlockSampler(Sampler):
    def __init__(self, target: Target, settings: PMMH, seed: int) -> None:
        assert isinstance(target.space, VariedSpace)
        space = self._space = target.space
        if settings.temperatures not in ("auto", 1):
            raise InputError(
                "With so many values under [vary] there is no tempering. Remove "
                "`method.temperatures`."
            )
        super().__init__(Target(space, target.estimator, by_tree=True), settings, seed)
        self._pooled, self._blocks = Pooled(space), Blocks(space, self.target)
        self._searched = Target(self._pooled, target.estimator)

    def _first_chains(self, state: State, rng: np.random.Generator) -> Chains:
        assert state.search is not None and state.earlier is not None
        z = state.earlier.reshape(*state.search.z.shape[:2], -1)[:, :1].copy()
        none, proposals = np.zeros(0), stack([single(np.zeros((1, 1)))])
        heading = np.zeros(z.shape[:2], np.int64)
        chains = Chains(
            z, none, none, heading, np.ones(1), proposals, np.zeros(1), np.array([WALK])
        )
        adaptation.change_scheme(chains, self.target, state.scheme, rng)
        state.views = self._blocks.learn(state.earlier, None)
        return chains

    def _searched_points(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """Each block is scattered a little, as if it had fitted its own share of the data."""
        assert state.search is not None
        space = self._space
        z = self._pooled.spread(state.search.z.reshape(-1, self._pooled.dimension))
        if space.of_conditions.size:
            local = z[:, space.of_conditions]
            departures = local - local.mean(axis=0)
            z[:, space.of_conditions] += rng.permuted(departures, axis=0)
        unknown = np.append(space.spreads, space.of_movies)
        z[:, unknown] = 0.1 * rng.standard_normal((len(z), len(unknown)))
        state.scheme = Scheme(state.scheme.allotment)  # its anchors are in the pooled coordinates
        return z

    def _iterate(self, state: State, adapting: bool, rng: np.random.Generator) -> None:
        assert state.chains and state.history and state.views
        given = state.chains, state.views, state.scheme, state.history.length, adapting, rng
        state.history.add(state.chains, self._blocks.sweep(*given))

    def _warm(self, state: State, rng: np.random.Generator) -> None:
        chains, history = state.chains, state.history
        assert chains is not None and history is not None
        if not history.full:
            self._iterate(state, True, rng)
            state.warm_up += 1
            return
        length, draws = history.length, history.cold()[:, history.length // 4 :]
        state.earlier = draws.reshape(-1, draws.shape[-1])
        state.views = self._blocks.learn(state.earlier, state.views)
        r_hat = mixing(self.target.space.reported(draws)).r_hat.max()
        if length >= LONGEST_ROUND or (length >= SHORTEST_LAST_ROUND and r_hat < WARM_R_HAT):
            self._leave_rough(state, chains, rng)
            self._begin_sampling(state, chains)
            return
        state.history = History.empty(chains, 2 * length, all_rungs=True)
        if length >= FIRST_ROUND and not state.scheme.route.exact:
            self._tune_again(state)

    def _draw(self, state: State, rng: np.random.Generator) -> bool:
        self._iterate(state, False, rng)
        return True

    def _refit(self, state: State, rng: np.random.Generator) -> None:
        assert state.history is not None
        draws = state.history.cold()
        state.views = self._blocks.learn(draws.reshape(-1, draws.shape[-1]), state.views)

    def _begin_weighing(self, state: State) -> None:
        state.phase, state.weights = "weigh", np.zeros(0)

    def _weigh(self, state: State, rng: np.random.Generator) -> None:
        assert state.weights is not None and state.views is not None
        rng = self.generator(2**63 - 1 - len(state.weights))
        new = [self._blocks.weigh(state.views, state.scheme, rng) for _ in range(WEIGHTS_A_STEP)]
        state.weights = np.append(state.weights, new)
        precise = len(state.weights) >= FEWEST_WEIGHTS and self.evidence(state)[1] < PRECISE
        if precise or len(state.weights) >= MOST_WEIGHTS:
            state.phase = "done"

    def evidence(self, state: State) -> tuple[float, float]:
        assert state.weights is not None
        mean = logsumexp(state.weights) - np.log(len(state.weights))
        return mean, np.exp(state.weights - mean).std() / np.sqrt(len(state.weights))
