"""Particle marginal Metropolis-Hastings, as a sequence of short steps on a state.

Metropolis-Hastings needs the likelihood, and a particle filter only estimates it. But if the
estimate is unbiased, and a chain keeps the one that it accepted until it moves, the chain still
has the exact posterior as its law. Noise costs time, not correctness.

The sampler works in coordinates where the prior is N(0, I), and goes through these phases:

1. Search, tune and warm up, as `warm_up.py` explains.
2. Sample, with all adaptation stopped; or, if estimates are noisy and jumps do well, by weighing
   jumps alone, as `jumps.py` explains. If the draws mix very slowly and `draws` is not set, they
   are counted as warm-up instead: a finer mixture is fitted to them, and Metropolis starts over.
3. Weigh: any further work that the evidence needs.

Each step draws from a generator keyed by the seed and the step's number. So a checkpoint is just
the state, and a run that is resumed at any step goes on exactly as it would have.
"""

from dataclasses import replace

import numpy as np

from distlineage.stochastic.likelihoods.route import DERIVED, NONE, OWN, written_route
from distlineage.stochastic.models.built_in.level import had_a_guide
from distlineage.stochastic.samplers import adaptation
from distlineage.stochastic.samplers.chains import Chains, iterate
from distlineage.stochastic.samplers.convergence import GOOD_R_HAT, mixing
from distlineage.stochastic.samplers.evidence import PINNED_STEPS, Pinned, bridge
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.jumps import Jumps
from distlineage.stochastic.samplers.state import State
from distlineage.stochastic.samplers.warm_up import SHORTEST_LAST_ROUND, WarmUp

MOST_DRAWS = 20_000
FIRST_REFIT, SLOW = 1500, 4  # start over if this many draws are under 1 / SLOW of those needed
WANTED_ESS = 1000  # posterior means are then within 3% of a posterior sd


class Sampler(WarmUp):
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

    def _leave_jumps(self, state: State, chains: Chains, rng: np.random.Generator) -> None:
        """And count a setback, after which Metropolis is kept to."""
        state.refits += 1
        if state.jumps:
            state.jumps = None
            adaptation.change_scheme(chains, self.target, state.scheme, rng)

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
