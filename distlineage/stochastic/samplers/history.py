"""What a stretch of iterations leaves behind: a round of warm-up, or the kept draws."""

from dataclasses import dataclass

import numpy as np

from distlineage.stochastic.samplers.chains import MOVE_NAMES, Chains, Record

GROWING = ("z", "loglik", "acceptance", "jump_weight")


@dataclass
class History:
    """The first four have a row per iteration, of which `length` are filled."""

    z: np.ndarray  # iteration, chain, rung, dimension
    loglik: np.ndarray  # iteration, chain: at rung 0, like the next two
    acceptance: np.ndarray
    jump_weight: np.ndarray
    moves: np.ndarray  # per kind of move: how many were made
    accepted: np.ndarray  # kind of move, chain: summed probabilities at rung 0
    swaps: np.ndarray  # chain, pair of rungs: summed probabilities
    round_trips: np.ndarray
    length: int = 0

    @classmethod
    def empty(cls, chains: Chains, iterations: int, *, all_rungs: bool) -> "History":
        count, rungs, dimension = chains.z.shape
        return cls(
            np.zeros((iterations, count, rungs if all_rungs else 1, dimension)),
            loglik=np.zeros((iterations, count)),
            acceptance=np.zeros((iterations, count)),
            jump_weight=np.zeros((iterations, count)),
            moves=np.zeros(len(MOVE_NAMES), np.int64),
            accepted=np.zeros((len(MOVE_NAMES), count)),
            swaps=np.zeros((count, rungs - 1)),
            round_trips=np.zeros(count, np.int64),
        )

    @property
    def full(self) -> bool:
        return self.length == len(self.z)

    def resize(self, iterations: int) -> None:
        for name in GROWING:
            old = getattr(self, name)[: self.length]
            setattr(
                self, name, np.concatenate([old, np.zeros((iterations - len(old), *old.shape[1:]))])
            )

    def add(self, chains: Chains, record: Record) -> None:
        row = self.length
        self.z[row], self.loglik[row] = (
            chains.z[:, : self.z.shape[2]],
            chains.terms[:, 0].sum(axis=-1),
        )
        self.acceptance[row], self.jump_weight[row] = record.acceptance[:, 0], record.jump_weight
        self.moves[record.kind] += 1
        self.accepted[record.kind] += record.acceptance[:, 0]
        self.swaps += record.swap
        self.round_trips += record.round_trips
        self.length += 1

    def cold(self) -> np.ndarray:
        """Rung 0, as (chain, draw, dimension)."""
        return self.z[: self.length, :, 0].swapaxes(0, 1)

    def recent(self) -> np.ndarray:
        """The second half of rung 0, as (draw, dimension)."""
        return self.cold()[:, self.length // 2 :].reshape(-1, self.z.shape[-1])

    def acceptance_of(self, kind: int) -> np.ndarray:
        return self.accepted[kind] / max(self.moves[kind], 1)

    def swap_rates(self) -> np.ndarray:
        return self.swaps / max(self.length, 1)
