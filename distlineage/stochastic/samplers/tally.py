"""Running means of what happened in a round, by name."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(eq=False)
class Tally:
    sums: dict[str, np.ndarray] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def add(self, name: str, values: np.ndarray | float) -> None:
        self.sums[name] = self.sums.get(name, 0.0) + np.atleast_1d(values)
        self.counts[name] = self.counts.get(name, 0) + 1

    def mean(self, name: str) -> np.ndarray:
        return self.sums[name] / self.counts[name]
