"""Spare workers evaluate the proposals of coming iterations ahead of time. No draw changes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from distlineage.stochastic.samplers.target import Target

Request = tuple[np.ndarray, np.ndarray]  # points, and their auxiliary variables


@dataclass
class Speculative:
    """A target whose every call also evaluates as many of the `coming` requests as are free."""

    target: Target
    coming: Iterable[Request] = ()
    _ready: dict[bytes, np.ndarray] = field(default_factory=dict)

    @property
    def correlated(self) -> bool:
        return self.target.correlated

    def auxiliary(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        return self.target.auxiliary(rng, *shape)

    def terms(self, z: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        if self._ready and (ready := self._ready.pop(_label((z, auxiliary)), None)) is not None:
            return ready
        spare = self.target.in_use.rows_at_once // math.prod(z.shape[:-1]) - 1
        wanted = (request for request in self.coming if _label(request) not in self._ready)
        if not (extra := list(islice(wanted, max(spare, 0)))):
            return self.target.terms(z, auxiliary)
        points, auxiliaries = zip((z, auxiliary), *extra, strict=True)
        now, *later = self.target.terms(np.stack(points), np.stack(auxiliaries))
        self._ready.update(zip(map(_label, extra), later, strict=True))
        return now


def _label(request: Request) -> bytes:
    return request[0].tobytes() + request[1].tobytes()
