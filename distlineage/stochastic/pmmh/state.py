"""All that a sampler has learned and drawn so far, which is what a checkpoint holds."""

from dataclasses import dataclass

import numpy as np

from distlineage.stochastic.pmmh.blocks import View
from distlineage.stochastic.pmmh.chains import Chains
from distlineage.stochastic.pmmh.evidence import Pinned
from distlineage.stochastic.pmmh.history import History
from distlineage.stochastic.pmmh.jumps import Jumps
from distlineage.stochastic.pmmh.search import Search
from distlineage.stochastic.pmmh.shaping import Shaping
from distlineage.stochastic.pmmh.target import Scheme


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
