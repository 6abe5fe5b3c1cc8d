"""What a stretch of iterations leaves behind: a round of warm-up, or the kept draws."""

from dataclasses import dataclass, field

import numpy as np

from distlineage.stochastic.samplers.kernels import Chains, Info

PER_ITERATION = ("z", "hot", "loglik", "acceptance", "log_weight")


@dataclass(eq=False)
class History:
    """The first five have a row per iteration, of which `length` are filled."""

    z: np.ndarray  # iteration, chain, dimension: at rung 0
    hot: np.ndarray  # iteration, chain, rung, dimension: at the other rungs, if they are kept
    loglik: np.ndarray  # iteration, chain: at rung 0, like the next two
    acceptance: np.ndarray
    log_weight: np.ndarray  # of an independence proposal, or nan
    swaps: np.ndarray  # chain, pair of rungs: summed probabilities
    round_trips: np.ndarray
    moves: dict[str, int] = field(default_factory=dict)  # by kernel, like the next
    accepted: dict[str, np.ndarray] = field(default_factory=dict)  # summed, for each chain
    length: int = 0

    @classmethod
    def empty(cls, chains: Chains, iterations: int, *, all_rungs: bool) -> "History":
        count, rungs, dimension = chains.z.shape
        return cls(
            z=np.zeros((iterations, count, dimension)),
            hot=np.zeros((iterations, count, rungs - 1 if all_rungs else 0, dimension)),
            loglik=np.zeros((iterations, count)),
            acceptance=np.zeros((iterations, count)),
            log_weight=np.zeros((iterations, count)),
            swaps=np.zeros((count, rungs - 1)),
            round_trips=np.zeros(count, np.int64),
        )

    @property
    def capacity(self) -> int:
        return len(self.z)

    @property
    def full(self) -> bool:
        return self.length == self.capacity

    def resize(self, iterations: int) -> None:
        for name in PER_ITERATION:
            filled = getattr(self, name)[: self.length]
            room = np.zeros((iterations - self.length, *filled.shape[1:]))
            setattr(self, name, np.concatenate([filled, room]))

    def add(self, chains: Chains, info: Info) -> None:
        row, acceptance = self.length, info.acceptance[:, 0]
        self.z[row], self.hot[row] = chains.z[:, 0], chains.z[:, 1 : 1 + self.hot.shape[2]]
        self.loglik[row], self.acceptance[row] = chains.terms[:, 0].sum(axis=-1), acceptance
        self.log_weight[row] = np.nan if info.log_weight is None else info.log_weight
        self.moves[info.kernel] = self.moves.get(info.kernel, 0) + 1
        self.accepted[info.kernel] = self.accepted.get(info.kernel, 0.0) + acceptance
        if info.swaps is not None and info.round_trips is not None:
            self.swaps += info.swaps
            self.round_trips += info.round_trips
        self.length += 1

    def cold(self) -> np.ndarray:
        """Rung 0, as (chain, draw, dimension)."""
        return self.z[: self.length].swapaxes(0, 1)

    def points(self, start: int = 0) -> np.ndarray:
        """Rung 0 from some iteration on, as (draw, dimension)."""
        return self.cold()[:, start:].reshape(-1, self.z.shape[-1])

    def recent(self) -> np.ndarray:
        return self.points(self.length // 2)

    def acceptance_of(self, kernel: str) -> np.ndarray:
        """For each chain."""
        if kernel not in self.moves:
            return np.zeros(self.z.shape[1])
        return self.accepted[kernel] / self.moves[kernel]

    def swap_rates(self) -> np.ndarray:
        return self.swaps / max(self.length, 1)
