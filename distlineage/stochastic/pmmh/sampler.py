"""Particle marginal Metropolis-Hastings, as a sequence of short steps on a state.

Metropolis-Hastings needs the likelihood, and a particle filter only estimates it. But if the
estimate is unbiased, and a chain keeps the one that it accepted until it moves, the chain still
has the exact posterior as its law. Noise costs time, not correctness.

The sampler works in coordinates where the prior is N(0, I), and goes through five phases:

1. Search: anneal from the prior, to find starts and modes.
2. Tune: choose particle counts near those starts.
3. Warm up, in rounds of doubling length: fit a random walk, and independent jumps from a mixture.
   If jumps do poorly, `shaping.py` looks for a better mixture. If there are separate modes, or the
   chains keep disagreeing, add tempering. Then tune again, at the chains' own draws.
4. Sample, with all adaptation stopped; or, if estimates are noisy and jumps do well, by weighing
   jumps alone, as `jumps.py` explains. If the draws mix very slowly and `draws` is not set, they
   are counted as warm-up instead: a finer mixture is fitted to them, and Metropolis starts over.
5. Weigh: any further work that the evidence needs.

Each step draws from a generator keyed by the seed and the step's number. So a checkpoint is just
the state, and a run that is resumed at any step goes on exactly as it would have.
"""

from dataclasses import dataclass, replace

import numpy as np

from distlineage.stochastic.built_in.level import had_a_guide
from distlineage.stochastic.likelihood.route import DERIVED, NONE, OWN, SOLVED, written_route
from distlineage.stochastic.likelihood.tuning import TARGET_SD, Allotment
from distlineage.stochastic.pmmh import adaptation, search
from distlineage.stochastic.pmmh.blocks import View
from distlineage.stochastic.pmmh.chains import JUMP, Chains, coming_jumps, iterate
from distlineage.stochastic.pmmh.convergence import GOOD_R_HAT, mixing
from distlineage.stochastic.pmmh.evidence import PINNED_STEPS, Pinned, bridge
from distlineage.stochastic.pmmh.history import History
from distlineage.stochastic.pmmh.jumps import Jumps
from distlineage.stochastic.pmmh.mixture import fit_mixture, modes
from distlineage.stochastic.pmmh.search import Search
from distlineage.stochastic.pmmh.settings import PMMH
from distlineage.stochastic.pmmh.shaping import FEWEST_DIMENSIONS, MOST_DIMENSIONS, Shaping
from distlineage.stochastic.pmmh.target import PILOT_POINTS, Scheme, Target

FIRST_ROUND, SHORTEST_LAST_ROUND, PATIENT_ROUND, LONGEST_ROUND = 64, 256, 1024, 2048
WARM_R_HAT, DISAGREEING_R_HAT = 1.1, 1.25
FIRST_CHECK, MOST_DRAWS = 400, 20_000
FIRST_REFIT, SLOW = 1500, 4  # start over if this many draws are under 1 / SLOW of those needed
ROUGHEST_WARM_UP = 0.7  # in log-likelihood
FIRST_SD = 1.05  # of the estimates; the search's scattered points overstate it
ANCHORED_SD = 0.6  # under Metropolis, where a key that sticks cannot be mended later
GOOD_JUMPS = 0.2  # accepted in warm-up
TAKEN_BY_ALL = 0.1  # the share of jumps that each chain accepts, if none is in another mode
FORESIGHT = 32  # iterations
WANTED_ESS = 1000  # posterior means are then within 3% of a posterior sd


@dataclass
class State:
    scheme: Scheme
    phase: str = "search"
    steps: int = 0
    search: Search | None = None
    chains: Chains | None = None
    history: History | None = None
    earlier: np.ndarray | None = None  # posterior draws from before this round
    warm_up: int = 0  # iterations so far
    expected_draws: int = 0
    refits: int = 0
    pinned: Pinned | None = None
    jumps: Jumps | None = None  # if the draws come from weighing them
    views: list[View] | None = None  # for `BlockSampler`, like the next
    weights: np.ndarray | None = None
    shaping: Shaping | None = None
    shaped: bool = False
    warmed: bool = False  # so that only the last tuning is left


class Sampler:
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

    def step(self, state: State) -> None:
        state.steps += 1
        getattr(self, f"_{state.phase}")(state, self.generator(state.steps))

    def extend(self, state: State) -> None:
        """Prepare a loaded state for settings that may ask for more draws."""
        if state.scheme.allotment.route is None:
            self._adopt(state)
        if state.scheme.allotment.panels != self.target.estimator.panels:
            self.target.estimator.refine(state.scheme.allotment.panels)
        if state.history and state.phase in ("sample", "weigh", "done"):
            wanted = self.settings.draws
            if wanted and wanted > state.history.length:
                state.history.resize(wanted)
                state.phase, state.pinned, state.expected_draws = "sample", None, wanted

    def _adopt(self, state: State) -> None:
        """A state from the first release goes on by the route that it began on."""
        estimator, old, rng = self.target.estimator, state.scheme.allotment, self.generator(2**61)
        route = written_route(estimator.model, estimator.settings, "the run began without a guide")
        if route.guide == NONE and had_a_guide(estimator.model) and estimator.settings.guided:
            route = estimator.first_route  # the derived guide, in place of one that is gone
        state.scheme.allotment = replace(old, route=route, chosen=True)
        resampled_anew = (
            route.guide == OWN and estimator.model.guide and estimator.model.guide.learns
        )
        if state.chains and (route.guide == DERIVED or (route.noisy and resampled_anew)):
            adaptation.change_scheme(state.chains, self.target, state.scheme, rng)
            state.pinned = state.pinned and Pinned.empty(state.chains)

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
            points, sd = state.earlier, FIRST_SD if state.chains is None else TARGET_SD
            if state.warmed and state.scheme.anchors and not _jumps_will_do(state):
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
        shaping.advance(self.target, state.scheme, rng)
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

    def _leave_jumps(self, state: State, chains: Chains, rng: np.random.Generator) -> None:
        state.refits += 1
        if state.jumps:
            state.jumps = None
            adaptation.change_scheme(chains, self.target, state.scheme, rng)

    def _needs_heat(self, chains: Chains, length: int, r_hat: float) -> bool:
        """Chains that merely disagree get longer first, which costs far less than a ladder."""
        disagree = length >= PATIENT_ROUND and not r_hat < DISAGREEING_R_HAT
        return disagree or len(modes(chains.proposals.row(0)).weights) > 1

    def _sample(self, state: State, rng: np.random.Generator) -> None:
        chains, history = state.chains, state.history
        assert chains is not None and history is not None
        # Keyed by the draw, so that extending a finished run equals asking for more at the start.
        rng = self.generator(2**62 + state.warm_up + history.length)
        if not (self._draw(state, rng) and history.full):
            return
        if self.settings.draws is None and history.length < MOST_DRAWS:
            mixed = mixing(self.target.space.reported(history.cold()))
            effective = min(mixed.ess_bulk.min(), 2 * mixed.ess_tail.min())
            if not (mixed.r_hat.max() <= GOOD_R_HAT and effective >= WANTED_ESS):
                needed = history.length * max(WANTED_ESS / max(effective, 1), 1) * 1.05
                if needed > SLOW * history.length >= SLOW * FIRST_REFIT * 2**state.refits:
                    self._start_over(state, chains, history, rng)
                    return
                least, most = history.length * np.array((1.05, 1.2) if state.jumps else (1.15, 2))
                state.expected_draws = int(min(max(needed, least), MOST_DRAWS))
                history.resize(min(state.expected_draws, int(most)))
                return
        self._begin_weighing(state)

    def _draw(self, state: State, rng: np.random.Generator) -> bool:
        """Returns false if warm-up is to go on instead."""
        chains, history = state.chains, state.history
        assert chains is not None and history is not None
        if state.jumps:
            return self._weigh_jumps(state, state.jumps, chains, history)
        self._foresee(state, chains, history, 2**62 + state.warm_up)
        history.add(chains, iterate(chains, self.target, state.scheme, history.length, rng))
        return True

    def _begin_weighing(self, state: State) -> None:
        assert state.chains is not None
        needed = state.scheme.anchors and not state.jumps
        state.pinned = Pinned.empty(state.chains) if needed else None
        state.phase = "weigh" if state.pinned else "done"

    def _refit(self, state: State, rng: np.random.Generator) -> None:
        assert state.chains is not None and state.history is not None
        adaptation.refit_cold_proposal(state.chains, state.history, state.scheme, rng)

    def evidence(self, state: State) -> tuple[float, float]:
        """Its log, and the standard error of that."""
        assert state.chains is not None and state.history is not None
        if state.pinned:
            return state.pinned.evidence(state.history, self.target, state.scheme)
        return (
            state.jumps.evidence()
            if state.jumps
            else bridge(state.history, state.chains, self.target)
        )

    def _weigh_jumps(self, state: State, jumps: Jumps, chains: Chains, history: History) -> bool:
        """Returns false if their weights prove too uneven, and warm-up goes on instead."""
        rng = self.generator(2**60 + jumps.batches)
        if jumps.draws < len(history.z):
            state.scheme = jumps.add_batch(self.target, state.scheme, rng)
        jumps.fill(history, chains)
        if jumps.is_poor:
            self._leave_jumps(state, chains, rng)
            state.phase = "warm"
            state.history = History.empty(chains, SHORTEST_LAST_ROUND, all_rungs=True)
        return state.jumps is not None

    def _start_over(
        self, state: State, chains: Chains, history: History, rng: np.random.Generator
    ) -> None:
        """Slow draws are worth more as warm-up: they show the shape that the proposal missed."""
        self._refit(state, rng)
        self._leave_jumps(state, chains, rng)
        state.warm_up, state.expected_draws = state.warm_up + history.length, history.length
        state.history = History.empty(chains, history.length // 2, all_rungs=False)

    def _weigh(self, state: State, rng: np.random.Generator) -> None:
        assert state.pinned is not None and state.chains is not None
        rng = self.generator(2**63 - 1 - state.pinned.length)
        state.pinned.advance(state.chains, self.target, state.scheme, rng)
        if state.pinned.length == PINNED_STEPS:
            state.phase = "done"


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
        not (state.shaped or state.scheme.anchors)
        and len(chains.betas) == 1
        and FEWEST_DIMENSIONS <= chains.z.shape[-1] <= MOST_DIMENSIONS
        and history.acceptance_of(JUMP).mean() < GOOD_JUMPS
    )
