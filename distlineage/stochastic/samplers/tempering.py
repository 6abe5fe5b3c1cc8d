"""Non-reversible parallel tempering (Syed et al. 2022), around any kernel, and its adaptation.

No kernel crosses a deep valley between modes. Tempering adds copies of each chain on a ladder,
where rung k targets prior * estimate ** beta[k]. Hot rungs roam freely, and swaps between
neighbours pass what they find down to rung 0, the posterior itself. Even and odd pairs swap in
turn, so a state travels along the ladder rather than diffusing.

A chain that adapts to its own past no longer has the posterior as its law, so adaptation ends
before draws are kept. The walk's step follows its acceptance rate. After each round, the
independence proposal is fitted again to that round's draws, and the more often it is accepted, the
more often it is used. The rungs are respaced so that all neighbours refuse swaps equally often,
since the worst pair limits the flow along the whole ladder.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distlineage.stochastic.samplers import kernels
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.kernels import (
    INDEPENDENCE,
    RENEWAL,
    WALK,
    Chains,
    Density,
    Info,
    Kernel,
    Ladder,
)
from distlineage.stochastic.samplers.mixture import (
    Mixture,
    fit_in_detail,
    fit_mixture,
    modes,
    stack,
)
from distlineage.stochastic.samplers.moves import Moves
from distlineage.stochastic.samplers.settings import MOST_TEMPERATURES
from distlineage.stochastic.samplers.smc import Population

WARMING, COOLING = 1, 2  # a state's heading, after the coldest rung and after the hottest
SMC_REJECTION = 0.5  # about what a swap between two temperatures of the SMC would have
LADDER_REJECTION = 0.45  # per pair, when the number of rungs is free
WORST_REJECTION = 0.65  # too few rungs then stop short of the prior, rather than never swap
# By the least acceptance of independence proposals: the local moves in a cycle, and the others.
# Some local moves always remain, to leave places that the independence proposal misses.
CYCLES = ((0.35, 1, 7), (0.08, 1, 3), (0.0, 3, 1))


def tempered(kernel: Kernel, parity: int) -> Kernel:
    """That kernel, followed by swaps between the even or the odd pairs of rungs."""

    def step(
        rng: np.random.Generator, chains: Chains, ladder: Ladder, target: Density
    ) -> tuple[Chains, Info]:
        chains, info = kernel(rng, chains, ladder, target)
        count, rungs = chains.heading.shape
        if rungs == 1:
            return chains, info
        loglik = chains.loglik
        gain = kernels.tempered_change(-np.diff(ladder.betas), loglik[:, 1:], loglik[:, :-1])
        swapped, probability = kernels.decide(gain, rng)
        swapped[:, 1 - parity :: 2] = False
        source = np.tile(np.arange(rungs), (count, 1))
        source[:, :-1] += swapped
        source[:, 1:] -= swapped
        chains = chains.taken(np.arange(count)[:, None], source)
        returned = chains.heading[:, 0] == COOLING
        chains.heading[:, 0] = WARMING
        chains.heading[chains.heading[:, -1] == WARMING, -1] = COOLING
        return chains, info._replace(swaps=probability, round_trips=returned)

    return step


@dataclass(frozen=True, eq=False)
class TemperedMoves(Moves):
    """A cycle of kernels that move all coordinates at once, on every rung of a ladder."""

    ladder: Ladder
    local_moves: int = 1  # in a cycle, like the next
    independent_moves: int = 1

    @classmethod
    def after_smc(
        cls, population: Population, rungs: int | None, rng: np.random.Generator
    ) -> tuple[Self, np.ndarray]:
        """A ladder from the SMC's temperatures, of any length if `rungs` is None; and starts."""
        passed, members = np.array(population.betas[::-1]), population.past[::-1]
        betas = _spaced(passed, np.full(len(passed) - 1, SMC_REJECTION), rungs)
        draws = [members[source] for source in _nearest(passed, betas)]
        count, size, dimension = population.z.shape
        starts = [rung[np.arange(count), rng.integers(size, size=count)] for rung in draws]
        log_step = np.full(len(betas), math.log(2.0 / math.sqrt(dimension)))
        return cls(Ladder(betas, _fit_rungs(draws), log_step)), np.stack(starts, axis=1)

    @property
    def betas(self) -> np.ndarray:
        return self.ladder.betas

    @property
    def description(self) -> str:
        return "parallel tempering" if len(self.betas) > 1 else "Metropolis-Hastings"

    @cached_property
    def proposal(self) -> Mixture:
        """The independence proposal of the coldest rung."""
        return self.ladder.proposals.row(0)

    @property
    def is_multimodal(self) -> bool:
        return len(modes(self.proposal).weights) > 1

    def _kernel_at(self, iteration: int, correlated: bool) -> str:
        if correlated:  # the parameters mix no faster than the auxiliary variables do
            if iteration % 3 == 2:
                return RENEWAL
            iteration -= iteration // 3
        local = [*kernels.LOCAL_KERNELS] * self.local_moves
        place = iteration % (len(local) + self.independent_moves)
        return local[place] if place < len(local) else INDEPENDENCE

    def step(
        self, rng: np.random.Generator, chains: Chains, target: Density, iteration: int
    ) -> tuple[Chains, Info]:
        name = self._kernel_at(iteration, target.correlated)
        kernel = tempered(kernels.kernel_named(name), iteration % 2)
        chains, info = kernel(rng, chains, self.ladder, target)
        return chains, info._replace(kernel=name)

    def foreseen(
        self, rng: np.random.Generator, chains: Chains, target: Density, iteration: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if target.correlated or self._kernel_at(iteration, False) != INDEPENDENCE:
            return None
        proposed = self.ladder.proposals.sample(rng, len(chains.z))
        return proposed, target.auxiliary(rng, *chains.z.shape[:2])

    def with_step_adapted(self, info: Info, iteration: int, noisy: bool) -> Self:
        """Robbins-Monro. Noise caps acceptance at any step size, so the step has a floor."""
        if info.kernel != WALK:
            return self
        miss = info.acceptance.mean(axis=0) - (0.17 if noisy else 0.28)
        floor = math.log((0.5 if noisy else 0.02) / math.sqrt(self.proposal.means.shape[-1]))
        log_step = np.clip(self.ladder.log_step + miss * 2 / (iteration + 10) ** 0.5, floor, 1.5)
        return replace(self, ladder=replace(self.ladder, log_step=log_step))

    def with_proposals_adapted(self, history: History, earlier: np.ndarray) -> Self:
        """To a finished round. `earlier` are more draws for rung 0, which a short round needs."""
        cold = np.concatenate([earlier, history.z.reshape(-1, earlier.shape[-1])])
        proposals = _fit_rungs([cold, *np.moveaxis(history.hot, 2, 0)])
        acceptance = history.acceptance_of(INDEPENDENCE).mean()
        _, local, independent = next(cycle for cycle in CYCLES if acceptance >= cycle[0])
        return type(self)(replace(self.ladder, proposals=proposals), local, independent)

    def with_proposal(self, proposal: Mixture) -> Self:
        """A new one for the coldest rung, which is trusted with most moves."""
        hot = [self.ladder.proposals.row(rung) for rung in range(1, len(self.betas))]
        _, local, independent = CYCLES[1]
        ladder = replace(self.ladder, proposals=stack([proposal, *hot]))
        return type(self)(ladder, local, independent)

    def refitted(self, history: History, rng: np.random.Generator) -> Self:
        return self.with_proposal(fit_in_detail(history.cold(), rng))

    def respaced(self, chains: Chains, history: History, rungs: int | None) -> tuple[Self, Chains]:
        if len(self.betas) == 1:
            return self, chains
        betas = _spaced(self.betas, 1 - history.swap_rates().mean(axis=0), rungs)
        source = _nearest(self.betas, betas)
        ladder = Ladder(betas, self.ladder.proposals.row(source), self.ladder.log_step[source])
        moved = chains.taken(slice(None), source)
        return replace(self, ladder=ladder), replace(moved, heading=np.zeros_like(moved.heading))


def _fit_rungs(draws: list[np.ndarray]) -> Mixture:
    cold = fit_mixture(draws[0])
    most = len(modes(cold).weights)
    return stack([cold, *(fit_mixture(hot, most) for hot in draws[1:])])


def _spaced(betas: np.ndarray, rejection: np.ndarray, rungs: int | None) -> np.ndarray:
    """Inverse temperatures at even steps of the communication barrier."""
    barrier = np.append(0, np.cumsum(np.maximum(rejection, 1e-3)))
    if rungs is None:
        rungs = int(np.clip(math.ceil(barrier[-1] / LADDER_REJECTION) + 1, 2, MOST_TEMPERATURES))
    reach = min(barrier[-1], WORST_REJECTION * (rungs - 1))
    offset = betas[betas > 0].min() / 2  # rejection is even in log beta, and linear next to zero
    logs = np.interp(np.linspace(0, reach, rungs), barrier, np.log(betas + offset))
    spaced = np.exp(logs) - offset
    spaced[0] = 1.0
    if reach == barrier[-1]:
        spaced[-1] = betas[-1]
    return spaced


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    offset = known[known > 0].min() / 2
    return np.abs(np.log(wanted[:, None] + offset) - np.log(known + offset)).argmin(axis=1)
