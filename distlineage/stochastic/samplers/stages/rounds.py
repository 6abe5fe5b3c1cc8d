"""Warm-up and sampling, in rounds of growing length. Only the last round's draws are kept.

Nothing is learned within a round, and each is judged when it ends. Until one is sound, the runs fit
their proposals to it and go on. A sound round is never the answer, since it may be the first lucky
one. It only sets the length of a final round, whose fresh draws must be sound too, and must agree
with it. If they are not, that round becomes warm-up like the others.

Warm-up starts on the likelihood's surrogate, if that is close. A noisy likelihood is tuned before
its first round, and again whenever the draws have left the place that it was tuned for.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distlineage.stochastic.samplers.blocks import Gibbs
from distlineage.stochastic.samplers.convergence import GOOD_ESS, WANTED_ESS, WANTED_TAIL_ESS
from distlineage.stochastic.samplers.history import STRETCH, History, Round
from distlineage.stochastic.samplers.judgement import LONG_WAIT, WAITING_SHARE, Judgement
from distlineage.stochastic.samplers.moves import Moves
from distlineage.stochastic.samplers.settings import RUNS, walker_count
from distlineage.stochastic.samplers.stages.base import Known, Progress, Setup, Stage
from distlineage.stochastic.samplers.stages.tuning import Tuning, unstuck
from distlineage.stochastic.samplers.tempering import Tempering

log = logging.getLogger(__name__)

FIRST_ROUND = 4  # iterations, or weighted points of each walker
GROWTH = math.sqrt(2)  # all rounds together then cost 3.4 times the last
MOST_SNAPSHOTS = 128  # of a round of warm-up
FORGETTING = 2.5  # effective draws from each walker in a round, with which it has left its start
FEWEST_WEIGHTED = 100  # effective draws, in a round of importance sampling
# Of the wanted precision, for weighted points that would take longer than `MOST_WORK`. Markov
# chains cannot do with less, as their R-hat would then fail by chance alone.
LEAST_PRECISION = 0.5
MOST_EXTENSION = 4  # the factor by which a final round may outgrow its plan
# Warm-up gives up after this work, in the units of `Likelihood.cost`: about five minutes.
MOST_WORK, FEWEST_EVALUATIONS, MOST_EVALUATIONS = 3e10, 60_000, 3_000_000
# If the user has set the number of draws, it gives up so many times as early, or after so many
# evaluations for each of those draws, counting at least so many of them.
HASTE, EVALUATIONS_A_DRAW, FEWEST_COUNTED = 4, 50, 1000
HOPELESS_SD = 3.0  # of the estimates, with which it gives up as early as it may
FEWEST_DRAWS = 200  # of each chain, without which R-hat is over 1.01 by chance alone
MOST_PATIENCE = 8  # the factor on a sound round's effective draws, where the posterior bends
WORST_SURROGATE = 2.0  # the sd of its error


@dataclass(eq=False)
class Rounds(Stage):
    length: float = FIRST_ROUND  # of the last round of warm-up, in the units of `FIRST_ROUND`
    spent: int = 0  # evaluations
    tuning: Tuning | None = None  # the last one

    @classmethod
    def begin(cls, setup: Setup, known: Known, rng: np.random.Generator) -> Self | None:
        if known.round:  # a finished fit is being extended
            return cls(setup, known)
        assert known.points is not None
        target = known.target if setup.hierarchy else known.target.reaching(known.points)
        stage = cls(setup, replace(known, target=target, round=Round(FIRST_ROUND)))
        if target.surrogate_error(known.points, rng) < WORST_SURROGATE:
            stage.learn(target=replace(target, on_surrogate=True))
        else:
            stage.tuning = Tuning(known.points)
        return stage

    @property
    def round(self) -> Round:
        assert self.known.round is not None
        return self.known.round

    @property
    def _moves(self) -> Moves:
        assert self.known.moves is not None
        return self.known.moves

    @property
    def _walkers(self) -> int:
        return walker_count(self.setup.settings.chains)

    @property
    def _is_tuning(self) -> bool:
        return bool(self.tuning and not self.tuning.settled)

    @property
    def has_tuned_likelihood(self) -> bool:
        return super().has_tuned_likelihood and not self._is_tuning

    def step(self, rng: np.random.Generator) -> bool:
        if self.tuning and not self.tuning.settled:
            self.learn(target=self.tuning.step(rng, self.known.target))
            if self.tuning.settled and self.known.moves:
                self.known.moves.estimate_again(rng, self.known.target)
        elif self.known.moves is None:
            self.learn(moves=self._first_moves(rng))
        elif not self._is_complete():
            self._iterate()
        elif self.round.planned:
            return self._conclude(rng)
        else:
            self._learn(self._judge_warm_up(), rng)
        return False

    def _first_moves(self, rng: np.random.Generator) -> Moves:
        target, searches, hierarchy = self.known.target, self.known.searches, self.setup.hierarchy
        if hierarchy:
            return Gibbs.begin(rng, target, hierarchy, searches, self._walkers)
        if target.in_use.noisy:
            searches[0].sharpen(rng, target.objective, target.likelihood.noise_sd)
        modes = [searches[0].mixture(run) for run in range(RUNS)]
        return Tempering.begin(rng, target, modes, self._walkers, self.setup.settings.rungs)

    def _is_complete(self) -> bool:
        now = self.round
        if not now.planned:
            return now.history.length >= now.snapshots
        # After one huge weight the others stand for hardly any draws, so it is judged early.
        points = now.history.length * self._walkers / self.setup.settings.chains
        has_stalled = not now.kept and points > MOST_EXTENSION * now.wanted
        return has_stalled or now.history.draws(self.setup.settings.chains) >= self._wanted

    @property
    def _wanted(self) -> int:
        now = self.round
        return max(now.kept, self.setup.settings.draws or 0) if now.kept else now.wanted

    def _iterate(self) -> None:
        """Iterations are numbered through the whole fit, and each has its own random stream."""
        now, target = self.round, self.known.target
        number = self.known.warm_up + now.iterations
        rng = self.setup.streams.generator("moves", number)
        snapshots = self._moves.iterate(rng, target, number)
        now.iterations += 1
        self.spent += self._moves.evaluations(target)
        if now.iterations % now.thin == 0:
            now.history.add(snapshots)

    def _judge_warm_up(self) -> Judgement:
        seen = self.round.history.filled
        self.learn(evidence=self._moves.evidence(seen))
        return self.known.judge().of_points(seen.points())

    def _conclude(self, rng: np.random.Generator) -> bool:
        """Whether a final round is accepted does not depend on how many draws are to be kept."""
        now, settings = self.round, self.setup.settings
        self.learn(evidence=self._moves.evidence(now.history.filled))
        if now.kept:
            now.kept = self._wanted
            return True
        draws = now.history.draws(settings.chains)
        if not self._is_exhausted():
            judge, has_stalled = self.known.judge(), draws < now.wanted
            judgement = (
                judge.of_points(now.history.filled.points())
                if has_stalled
                else judge.of_chains(now.history.chains(settings.chains))
            )
            faults = judgement.faults()
            shortfall = _shortfall(judgement, self._precision(judgement))
            if faults or shortfall > 1 or has_stalled:
                # Where one heavy weight makes the error, the ESS grows as the square of the draws.
                growth = math.sqrt(shortfall) if self._moves.weighted else shortfall
                now.wanted = math.ceil(draws * max(growth, 1.1))
                is_short = set(faults) <= {"ess", "r_hat"} and not has_stalled
                if not (is_short and now.wanted <= MOST_EXTENSION * now.planned):
                    self.length = max(self.length, now.history.length * now.thin / GROWTH)
                    self._learn(judgement, rng)
                return False
        now.kept = settings.draws or max(draws, min(now.planned, now.wanted))
        return now.kept <= draws

    def _budget(self) -> float:
        evaluations = MOST_WORK / self.known.target.in_use.cost
        if self.known.target.in_use.noise_sd > HOPELESS_SD:
            evaluations = 0
        most = float(np.clip(evaluations, FEWEST_EVALUATIONS, MOST_EVALUATIONS))
        if not (draws := self.setup.settings.draws):
            return most
        counted = max(draws * self.setup.settings.chains, FEWEST_COUNTED)
        return min(most / HASTE, EVALUATIONS_A_DRAW * counted)

    def _is_exhausted(self) -> bool:
        return self.spent >= self._budget()

    def _precision(self, judgement: Judgement) -> float:
        """The share of the usual effective draws to ask for, at the rate that this round gave."""
        target, moves = self.known.target, self._moves
        if not moves.weighted:
            return 1.0
        work = self.round.iterations * moves.evaluations(target) * target.in_use.cost
        return float(np.clip(MOST_WORK / (work * _shortfall(judgement)), LEAST_PRECISION, 1))

    def _is_sound(self, judgement: Judgement) -> bool:
        """Enough to plan a final round by. Its precision is left to that round."""
        enough = FEWEST_WEIGHTED if self._moves.weighted else FORGETTING * self._walkers
        # The sharper a bend, the more rounds it takes to reach its far end.
        enough *= min(math.exp(self._moves.bend), MOST_PATIENCE)
        return (
            self.known.earlier is not None
            and judgement.effective >= enough
            and set(judgement.faults()) <= {"ess", "r_hat", "waiting"}
            and self._long_wait() <= (1 - LONG_WAIT) * self.round.iterations
        )

    def _long_wait(self) -> float:
        """The iterations within which nearly all walkers make a round trip."""
        return float(np.quantile(self.round.history.filled.wait, 1 - WAITING_SHARE))

    def _learn(self, judgement: Judgement, rng: np.random.Generator) -> None:
        """Fit the proposals to this round, and choose the next."""
        now, moves, target = self.round, self._moves, self.known.target
        measured = now.iterations, moves.description, judgement.effective, [*judgement.faults()]
        log.debug("%d iterations of %s gave %.0f effective draws, with the faults %s.", *measured)
        is_sound, was_weighted = self._is_sound(judgement), moves.weighted
        points, exhausted = now.history.filled.points(), self._is_exhausted()
        leaves_surrogate = target.on_surrogate and (is_sound or exhausted)
        target = replace(target, on_surrogate=False) if leaves_surrogate else target
        target = target if target.reach is None else target.reaching(points.z)
        less_noisy = unstuck(target, moves, bool(now.planned) or not is_sound, rng)
        moves.learn(rng, target, now.history.filled, float(np.median(judgement.ess_bulk)))
        self.learn(target=target, points=points.z, earlier=points, evidence=None)
        self.learn(warm_up=self.known.warm_up + now.iterations)
        # Weights cannot vouch for a Markov chain, whose walkers have yet to leave their starts.
        is_ready = is_sound and less_noisy is target and (moves.weighted or not was_weighted)
        if leaves_surrogate:
            self.tuning, self.spent = Tuning(points.z), 0
            self.length = FIRST_ROUND if moves.weighted else self.length
        elif self.tuning and (is_ready or exhausted):
            self.learn(round=self._final_round(judgement))
            return
        elif self.tuning and target.likelihood.noisy and self.tuning.is_stale_at(points.z):
            self.tuning = Tuning(points.z)
        elif less_noisy is not target:
            self.learn(target=less_noisy)
            moves.estimate_again(rng, less_noisy)
        elif self.known.warm_up > 1:
            self.length *= GROWTH
        thin = 1 if moves.weighted else math.ceil(self.length / MOST_SNAPSHOTS)
        self.learn(round=Round(round(self.length / thin), thin))

    def _final_round(self, judgement: Judgement) -> Round:
        """It is thinned so that about every second draw is an effective one."""
        last, moves, thin, precision = self.round, self._moves, 1, self._precision(judgement)
        needed, exhausted = last.iterations * _shortfall(judgement), self._is_exhausted()
        affordable = self._budget() / moves.evaluations(self.known.target)
        if not moves.weighted:
            iterations = min(max(needed, self._long_wait() / LONG_WAIT), affordable)
            thin = max(int(iterations * self._walkers / (2 * WANTED_ESS)), 1)
            planned = first = iterations / thin
        elif exhausted:
            planned = first = min(needed, affordable) * moves.snapshots
        else:  # a few weights tell little of how many are needed, so it is first judged early
            planned = last.history.length * WANTED_ESS / float(np.median(judgement.ess_bulk))
            first = min(planned, 2 * WANTED_ESS / self._walkers)
        planned, first = (self._draws_in(precision * count) for count in (planned, first))
        if exhausted:  # this round will be accepted as it is
            planned = first = min(first, self.setup.settings.draws or first)
        return Round(0, thin, planned=planned, wanted=first)

    def _draws_in(self, snapshots: float) -> int:
        draws = math.ceil(max(snapshots, STRETCH) * self._walkers / self.setup.settings.chains)
        return max(draws, FEWEST_DRAWS)

    def trace(self) -> History | None:
        now = self.round
        is_new = now.iterations % now.thin == 0 and now.history.length
        return now.history if is_new else None

    def progress(self) -> Progress:
        """Any round may be the last but one, and a final round is some times as long."""
        now, moves, settings = self.round, self.known.moves, self.setup.settings
        if moves is None or self._is_tuning:
            return Progress("tune particles" if self.known.target.in_use.noisy else "warm-up")
        step = moves.evaluations(self.known.target)
        snapshot = now.thin * step / moves.snapshots
        if now.planned:
            total = (
                max(settings.draws or 0, self._wanted) * settings.chains / self._walkers * snapshot
            )
            return Progress("sample", step, max(total - (now.iterations + 1) * step, step))
        rounds = 1 + GROWTH + WANTED_ESS / (FORGETTING * self._walkers)
        return Progress("warm-up", step, rounds * now.snapshots * snapshot - now.iterations * step)


def _shortfall(judgement: Judgement, precision: float = 1.0) -> float:
    """How many times as many draws are needed."""
    bulk, tail = (max(precision * wanted, GOOD_ESS) for wanted in (WANTED_ESS, WANTED_TAIL_ESS))
    return max(bulk / judgement.ess_bulk.min(), tail / judgement.ess_tail.min())
