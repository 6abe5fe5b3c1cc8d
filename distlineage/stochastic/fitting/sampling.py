"""The sampler as a method that `fit` can drive: its start, its checkpoints and its progress."""

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from distlineage.errors import InputError
from distlineage.family.fitting import Findings, Status
from distlineage.family.protocol import Checked
from distlineage.files import source_hash
from distlineage.results.checkpoint import Checkpoint
from distlineage.runners.base import Runner
from distlineage.stochastic.fitting.findings import findings, likelihood_of
from distlineage.stochastic.fitting.forecast import announce
from distlineage.stochastic.fitting.migration import read_record
from distlineage.stochastic.fitting.schema import (
    Draws,
    Record,
    Stored,
    Workspace,
    joined,
    total_count,
)
from distlineage.stochastic.likelihoods.base import TreeLikelihood
from distlineage.stochastic.likelihoods.choose import choose, open_likelihood
from distlineage.stochastic.likelihoods.problem import FIRST_PANELS, Problem
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.run_space import hierarchy_of, space_of
from distlineage.stochastic.samplers.convergence import mixing
from distlineage.stochastic.samplers.sampler import Sampler, State
from distlineage.stochastic.samplers.stages.base import Setup
from distlineage.stochastic.samplers.stages.drawing import FIRST_CHECK
from distlineage.stochastic.samplers.streams import Streams

log = logging.getLogger(__name__)

METRICS_EVERY = 50  # iterations
MOST_TRACKED = 24  # parameters whose traces are recorded as the fit goes
RECENT = 2000  # draws that the running R-hat and ESS look at


@contextmanager
def open_pmmh(run: Checked, runner: Runner) -> Iterator["Sampling"]:
    space = space_of(run, run.data)
    if not space.dimension:
        raise InputError(
            "No parameter has a prior, so there is nothing to sample. Give one under "
            '[parameters], such as "lognormal(1, 1)"; `loglik` evaluates fixed values.'
        )
    problem = Problem(run.data, run.model, run.likelihood, space.values_at)
    with open_likelihood(problem, space.examples(), runner) as likelihood:
        yield Sampling(run, space, likelihood)


class Sampling:
    seconds_spent = 0.0

    def __init__(self, run: Checked, space: ParameterSpace, first: TreeLikelihood) -> None:
        self._run, self._space, self._first = run, space, first
        setup = Setup(run.method, Streams(run.seed), hierarchy_of(space, first.problem))
        self._sampler, self._announced = Sampler(setup), False
        self._inherited: list[Draws] = []  # from a checkpoint that other code wrote
        self._most_kept = sys.maxsize  # of this sampler's draws

    def start(self) -> State:
        state = self._sampler.start(self._space, self._first)
        likelihood_of(state.known).compile(self._space.typical)
        return state

    def stored(self, state: State) -> Stored:
        likelihood, segments = likelihood_of(state.known), self._segments(state)
        return Stored(
            Record(likelihood.method, likelihood.origin != "none", segments, state.steps),
            Workspace(source_hash(), len(self._inherited), likelihood.problem.panels, state),
        )

    def _segments(self, state: State) -> list[Draws]:
        if not (draws := state.known.draws):
            return self._inherited
        count = min(draws.length, self._most_kept)
        return [*self._inherited, Draws(draws.z, draws.loglik, draws.acceptance, count)]

    def restore(self, checkpoint: Checkpoint) -> State:
        record = read_record(checkpoint, self._run.model)
        if checkpoint.format == 1 or checkpoint.read(str, "workspace", "code") != source_hash():
            self._inherit(record, record.segments)
            kept = total_count(self._inherited)
            log.info(
                "Another version of distlineage began this fit, so warm-up starts again.%s",
                f" The {kept} draws of each chain are kept." if kept else "",
            )
            return replace(self.start(), steps=record.steps)
        self._inherit(record, record.segments[: checkpoint.read(int, "workspace", "inherited")])
        problem, setup = self._first.problem, self._sampler.setup
        if (panels := checkpoint.read(int, "workspace", "panels")) != problem.panels:
            problem = replace(problem, panels=panels)
        supplied = {
            "problem": problem,
            "space": self._space,
            "setup": setup,
            "hierarchy": setup.hierarchy,
        }
        state = checkpoint.read(State, "workspace", "state", supplied=supplied)
        self._sampler.extend(state)
        return state

    def _inherit(self, record: Record, segments: list[Draws]) -> None:
        """The sampler adds to these draws, from the same posterior and with fresh streams."""
        self._inherited = [segment for segment in segments if segment.count]
        if not self._inherited:
            return
        problem, settings = self._first.problem, self._run.method
        if record.method != "exact":
            guided = record.guided and problem.settings.guided
            pinned = replace(problem.settings, method=record.method, guided=guided)
            problem = replace(problem, settings=pinned, panels=FIRST_PANELS)
            chosen = choose(problem, self._space.examples())
            self._first = replace(chosen, why="the fit began with it")
        if settings.draws:
            # Asking for fewer than there were takes none away. The evidence comes from the new
            # draws alone, so enough are made for it even if they are not all kept.
            wanted = max(settings.draws, total_count(record.segments))
            self._most_kept = wanted - total_count(self._inherited)
            settings = replace(settings, draws=max(self._most_kept, min(wanted, FIRST_CHECK)))
        streams = Streams(self._run.seed, segment=len(self._inherited))
        self._sampler = Sampler(Setup(settings, streams, self._sampler.setup.hierarchy))

    def step(self, state: State) -> None:
        if state.known.chains and not (state.known.draws or self._announced):
            self._announced = True
            announce(state.known, self._sampler.setup)
        self._sampler.step(state)

    def status(self, state: State) -> Status:
        label, done, total = state.stage.progress()
        return Status(label, state.steps, done, total, self._sampler.is_finished(state))

    def metrics(self, state: State) -> dict[str, float]:
        history, known = state.stage.trace(), state.known
        if history is None or not history.length:
            return state.stage.metrics()
        every = max(METRICS_EVERY, 10 ** int(math.log10(history.length)) // 10)
        if history.length % every and not known.weighted:
            return {}
        metrics, recent = {}, slice(max(history.length - METRICS_EVERY, 0), history.length)
        theta = self._space.reported(history.cold()[:, -RECENT:])[..., :MOST_TRACKED]
        for chain, values in enumerate(theta[:, -1]):
            latest = dict(zip(self._space.free_names, values, strict=False))
            latest["log_likelihood"] = history.loglik[history.length - 1, chain]
            latest["acceptance"] = history.acceptance[recent, chain].mean()
            if history.swaps.size:
                latest["swap_rate"] = history.swap_rates()[chain].mean()
                latest["round_trips"] = history.round_trips[chain]
            metrics.update({f"chain{chain}/{name}": value for name, value in latest.items()})
        is_due = history.length % (4 * METRICS_EVERY) == 0 or (known.weighted and history.full)
        if known.draws and is_due:
            mixed = mixing(theta)
            metrics.update({"r_hat": mixed.r_hat.max(), "ess_bulk": mixed.ess_bulk.min()})
        return metrics

    def finish(self, state: State) -> Findings:
        rng = self._sampler.setup.streams.generator("findings")
        return findings(self._space, state.known, joined(self._segments(state)), rng)
