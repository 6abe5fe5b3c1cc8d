"""All that a sampler has learned and drawn so far, which is what a checkpoint holds."""

from dataclasses import dataclass

import numpy as np

from distlineage.stochastic.samplers.blocks import View
from distlineage.stochastic.samplers.chains import Chains
from distlineage.stochastic.samplers.evidence import Pinned
from distlineage.stochastic.samplers.history import History
from distlineage.stochastic.samplers.jumps import Jumps
from distlineage.stochastic.samplers.search import Search
from distlineage.stochastic.samplers.shaping import Shaping
from distlineage.stochastic.samplers.target import Scheme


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
