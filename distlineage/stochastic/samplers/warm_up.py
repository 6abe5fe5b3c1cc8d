"""The phases of the sampler that come before any draw is kept.

1. Search: anneal from the prior, to find starts and modes.
2. Tune: choose particle counts near those starts.
3. Warm up, in rounds of doubling length: fit a random walk, and independent jumps from a mixture.
   If jumps do poorly, `shaping.py` looks for a better mixture. If there are separate modes, or the
   chains keep disagreeing, add tempering. Then tune again, at the chains' own draws.
"""

from dataclasses import replace

import numpy as np

from distlineage.stochastic.likelihoods.route import DERIVED, SOLVED
from distlineage.stochastic.likelihoods.tuning import TARGET_SD, Allotment
from distlineage.stochastic.samplers import adaptation, search
from distlineage.stochastic.samplers.chains import JUMP, Chains, coming_jumps, iterate
from distlineage.stochastic.samplers.convergence import mixing
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.jumps import Jumps
from distlineage.stochastic.samplers.mixture import fit_mixture, modes
from distlineage.stochastic.samplers.settings import PMMH
from distlineage.stochastic.samplers.shaping import FEWEST_DIMENSIONS, MOST_DIMENSIONS, Shaping
from distlineage.stochastic.samplers.state import State
from distlineage.stochastic.samplers.target import PILOT_POINTS, Scheme, Target

FIRST_ROUND, SHORTEST_LAST_ROUND, PATIENT_ROUND, LONGEST_ROUND = 64, 256, 1024, 2048
WARM_R_HAT, DISAGREEING_R_HAT = 1.1, 1.25
ROUGHEST_WARM_UP = 0.7  # in log-likelihood
FIRST_SD = 1.05  # of the estimates; the search's scattered points overstate it
ANCHORED_SD = 0.75  # their noise grows with distance from the anchor, so the tails have more
GOOD_JUMPS = 0.2  # accepted in warm-up
TAKEN_BY_ALL = 0.1  # the share of jumps that each chain accepts, if none is in another mode
FORESIGHT = 32  # iterations
FIRST_CHECK = 400  # draws


class WarmUp:
    def __init__(self, target: Target, settings: PMMH, seed: int) -> None:
        self.target, self.settings, self.seed = target, settings, seed
        self._searched = target
        self._rungs = None if settings.temperatures == "auto" else int(settings.temperatures)

    def start(self) -> State:
        scheme = Scheme(Allotment.initial(self.target.estimator))
        route, rng = scheme.route, self.generator(2**61)
        if route.guide in (DERIVED, SOLVED) and (route.reduction or not route.exact):
            points = 0.5 * rng.standard_normal((PILOT_POINTS, self._searched.space.dimension))
            scheme = self._searched.relearned(scheme, points, rng)
            scheme = scheme.by(rough=route.can_be_rough, slack=search.MOST_SLACK)
        return State(scheme)

    def generator(self, step: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox(key=[self.seed, step]))

    def _search(self, state: State, rng: np.random.Generator) -> None:
        if state.search is None:
            state.search = search.begin(self._searched, state.scheme, self.settings.chains, rng)
        elif not state.search.finished:
            state.scheme = search.advance(state.search, self._searched, state.scheme, rng)
        else:
            state.earlier, state.phase = self._searched_points(state, rng), "tune"

    def _searched_points(self, state: State, rng: np.random.Generator) -> np.ndarray:
        assert state.search is not None
        return state.search.z.reshape(-1, self.target.space.dimension)

    def _first_chains(self, state: State, rng: np.random.Generator) -> Chains:
        assert state.search is not None
        return adaptation.first_chains(
            state.search, self._rungs or 1, self.target, state.scheme, rng
        )

    def _tune(self, state: State, rng: np.random.Generator) -> None:
        assert state.search is not None and state.earlier is not None
        if not state.scheme.allotment.chosen:
            self._choose(state, state.earlier, rng)
            if state.phase == "search":
                return
        elif state.scheme.route.noisy and not (
            state.scheme.allotment.rounds or state.scheme.allotment.settled
        ):
            state.scheme = self.target.relearned(state.scheme, state.earlier, rng)
        if state.scheme.route.noisy and not state.scheme.allotment.settled:
            points, sd = state.earlier, TARGET_SD
            if state.chains is None:
                points, sd = points[search.likelier_half(state.search)], FIRST_SD
            elif state.warmed and state.scheme.anchors:
                sd = ANCHORED_SD
            state.scheme = self.target.retuned(
                state.scheme, points, lambda: modes(fit_mixture(points)), rng, sd
            )
            return
        if state.chains is None and state.scheme.route.can_be_rough and not state.scheme.anchors:
            # Warm-up only shapes proposals, so messages that are close enough need no particles.
            roughness = self.target.roughness(state.scheme, state.earlier, rng)
            close = roughness < np.hypot(ROUGHEST_WARM_UP, state.scheme.allotment.sd)
            state.scheme = state.scheme.by(rough=close)
        if state.chains is None:
            state.chains = self._first_chains(state, rng)
            state.history = History.empty(state.chains, FIRST_ROUND, all_rungs=True)
        else:
            adaptation.change_scheme(state.chains, self.target, state.scheme, rng)
        state.phase = "warm"
        if state.warmed:
            self._choose_moves(state, state.chains, rng)

    def _tune_again(self, state: State) -> None:
        state.scheme = state.scheme.by(rough=False)
        state.scheme.allotment = replace(state.scheme.allotment, settled=False, rounds=0)
        state.phase = "tune"

    def _begin_sampling(self, state: State, chains: Chains) -> None:
        state.expected_draws = self.settings.draws or FIRST_CHECK
        state.history = History.empty(chains, state.expected_draws, all_rungs=False)
        state.phase, state.shaping = "sample", None

    def _choose(self, state: State, points: np.ndarray, rng: np.random.Generator) -> None:
        before = state.scheme.by(rough=False, slack=1.0)
        if before.route.exact:  # from a stream of its own, as nearly always nothing changes
            state.scheme = self.target.chosen(before, points, self.generator(2**61 + 1))
            return
        state.scheme = self.target.chosen(self.target.relearned(before, points, rng), points, rng)
        if before.route.guide != state.scheme.route.guide:  # so it may have misled the search
            state.phase, state.search = "search", None

    def _warm(self, state: State, rng: np.random.Generator) -> None:
        chains, history = state.chains, state.history
        assert chains is not None and history is not None
        if history.full:
            self._end_round(state, chains, history, rng)
            return
        tried = history.length == FIRST_ROUND // 2
        if tried and not state.scheme.route.rough and _jumps_will_do(state):
            self._end_warm_up(state, chains, history, rng)
            return
        self._foresee(state, chains, history, state.steps - history.length)
        record = iterate(chains, self.target, state.scheme, history.length, rng)
        adaptation.adapt_step(chains, record, history.length, state.scheme.route.noisy)
        history.add(chains, record)
        state.warm_up += 1

    def _foresee(self, state: State, chains: Chains, history: History, first_step: int) -> None:
        numbers = range(history.length + 1, min(history.length + FORESIGHT, len(history.z)))
        self.target.coming = coming_jumps(
            chains, self.target, state.scheme, numbers, lambda n: self.generator(first_step + n)
        )

    def _end_round(
        self, state: State, chains: Chains, history: History, rng: np.random.Generator
    ) -> None:
        assert state.search is not None and state.earlier is not None
        length, r_hat = history.length, mixing(history.cold()).r_hat.max()
        if state.shaping and history.acceptance_of(JUMP).min() >= TAKEN_BY_ALL:
            self._end_warm_up(state, chains, history, rng)
            return
        if state.shaping and length < SHORTEST_LAST_ROUND:  # a chain in a far tail may yet walk out
            state.history = History.empty(chains, 2 * length, all_rungs=True)
            return
        state.shaping = None
        if _is_worth_shaping(state, chains, history):
            noise = state.scheme.allotment.sd if state.scheme.route.noisy else 0.0
            state.shaping = Shaping.around(history.recent(), noise)
            state.phase, state.shaped = "shape", True
            return
        adaptation.adapt_proposals(chains, history, state.earlier, state.scheme)
        state.earlier = history.cold().reshape(-1, state.earlier.shape[-1])
        untempered = self._rungs is None and len(chains.betas) == 1
        if untempered and length >= SHORTEST_LAST_ROUND and self._needs_heat(chains, length, r_hat):
            state.chains = adaptation.first_chains(
                state.search, None, self.target, state.scheme, rng
            )
            state.chains.z[:, 0] = chains.z[:, 0]
            adaptation.change_scheme(state.chains, self.target, state.scheme, rng)
            state.history = History.empty(state.chains, FIRST_ROUND, all_rungs=True)
            return
        if length >= LONGEST_ROUND or (length >= SHORTEST_LAST_ROUND and r_hat < WARM_R_HAT):
            self._end_warm_up(state, chains, history, rng)
            return
        adaptation.adapt_ladder(chains, history, self._rungs)
        state.history = History.empty(chains, 2 * length, all_rungs=True)
        if state.scheme.route.noisy:
            state.earlier = history.recent()
            self._tune_again(state)  # the chains know the posterior better than the search did

    def _shape(self, state: State, rng: np.random.Generator) -> None:
        chains, shaping = state.chains, state.shaping
        assert chains is not None and shaping is not None
        shaping.advance(self.target, state.scheme, chains.keys[0, 0], rng)
        if shaping.finished:
            adaptation.offer(chains, shaping.proposals[-1], state.scheme)
            state.earlier = shaping.z[np.argsort(-shaping.log_density)[: len(shaping.z) // 3]]
            state.history, state.phase = History.empty(chains, FIRST_ROUND, all_rungs=True), "warm"

    def _leave_rough(self, state: State, chains: Chains, rng: np.random.Generator) -> None:
        assert state.earlier is not None
        if state.scheme.route.rough:
            state.scheme = self.target.relearned(state.scheme.by(rough=False), state.earlier, rng)
            adaptation.change_scheme(chains, self.target, state.scheme, rng)

    def _end_warm_up(
        self, state: State, chains: Chains, history: History, rng: np.random.Generator
    ) -> None:
        if state.scheme.by(rough=False).route.noisy:
            state.earlier, state.warmed = history.recent(), True
            self._tune_again(state)
        else:
            self._leave_rough(state, chains, rng)
            self._choose_moves(state, chains, rng)

    def _choose_moves(self, state: State, chains: Chains, rng: np.random.Generator) -> None:
        if _jumps_will_do(state):
            known = state.shaping.effective if state.shaping else 0.0
            state.jumps = Jumps.begin(chains, self.target, state.scheme, known, rng)
        state.warmed = False
        self._begin_sampling(state, chains)

    def _needs_heat(self, chains: Chains, length: int, r_hat: float) -> bool:
        """Chains that merely disagree get longer first, which costs far less than a ladder."""
        disagree = length >= PATIENT_ROUND and not r_hat < DISAGREEING_R_HAT
        return disagree or len(modes(chains.proposals.row(0)).weights) > 1


def _jumps_will_do(state: State) -> bool:
    """Cheap exact likelihoods keep to Metropolis: it costs them little, and its walks explore."""
    chains, history = state.chains, state.history
    assert chains is not None and history is not None
    cheap = state.scheme.route.exact and not state.scheme.route.reduction
    return (
        not (cheap or state.refits)
        and len(chains.betas) == len(modes(chains.proposals.row(0)).weights) == 1
        and history.acceptance_of(JUMP).mean() >= GOOD_JUMPS
        and (not state.shaping or history.acceptance_of(JUMP).min() >= TAKEN_BY_ALL)
    )


def _is_worth_shaping(state: State, chains: Chains, history: History) -> bool:
    return (
        not state.shaped
        and len(chains.betas) == 1
        and FEWEST_DIMENSIONS <= chains.z.shape[-1] <= MOST_DIMENSIONS
        and history.acceptance_of(JUMP).mean() < GOOD_JUMPS
    )
