"""What a checkpoint of `pmmh` holds. `docs/formats.md` describes it for readers of the file.

It has two parts. The *record* is what any sampler could take up: the draws, and what they are
draws of. Its fields are fixed by the format's version. The *workspace* is the sampler's own state.
Only the very code that wrote it reads it, and then goes on bit for bit. Any other code keeps the
record's draws, warms up afresh, and adds its own draws after them. So samplers and likelihoods can
change without a new format, and without knowing their past.
"""

from dataclasses import dataclass

import numpy as np

from distlineage.stochastic.samplers.history import Chains
from distlineage.stochastic.samplers.sampler import State
from distlineage.stochastic.samplers.settings import walker_count


@dataclass(frozen=True, eq=False)
class Draws:
    """The arrays have a row for each draw. Only the first `count` rows need be filled."""

    coordinates: np.ndarray  # iteration, chain, dimension: in which the prior is N(0, I)
    log_likelihood: np.ndarray  # iteration, chain, like the next
    acceptance: np.ndarray
    count: int


@dataclass(frozen=True, eq=False)
class Record:
    method: str  # of the likelihood, which decides the posterior that the draws have as their law
    guided: bool
    segments: list[Draws]  # one for each sampler that has made draws, in order
    steps: int  # of the fit so far, by which its tracked metrics are numbered


@dataclass(frozen=True, eq=False)
class Workspace:
    code: str  # a hash of the source that wrote it
    inherited: int  # how many of the record's segments are from earlier samplers
    panels: int  # see `Problem`
    state: State


@dataclass(frozen=True, eq=False)
class Stored:
    record: Record
    workspace: Workspace


def total_count(segments: list[Draws]) -> int:
    return sum(segment.count for segment in segments)


def joined(inherited: list[Draws], new: Chains) -> Chains:
    """The walkers of inherited draws are not known, so batches of them stand in for those."""
    parts, chains = [], len(new.z)
    walkers = walker_count(chains)
    for number, segment in enumerate(inherited, 1):
        columns = segment.coordinates, segment.log_likelihood, segment.acceptance
        batch = np.arange(chains * segment.count) * walkers // (chains * segment.count)
        labels = number * walkers + batch.reshape(chains, -1)
        parts.append([*(column[: segment.count].swapaxes(0, 1) for column in columns), labels])
    return Chains(*(np.hstack(columns) for columns in zip(*parts, new, strict=True)))
