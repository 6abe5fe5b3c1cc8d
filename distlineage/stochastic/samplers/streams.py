"""Named random streams. What is drawn depends on the seed, the name and the index alone."""

import zlib
from typing import NamedTuple

import numpy as np


class Streams(NamedTuple):
    seed: int
    segment: int = 0  # how many samplers made draws of this fit before, which must not be repeated

    def generator(self, name: str, index: int = 0) -> np.random.Generator:
        # Philox counts up from the first word, and never reaches the last two.
        key = np.array([self.seed, zlib.crc32(name.encode())], np.uint64)
        counter = [0, 0, self.segment, index]
        return np.random.Generator(np.random.Philox(key=key, counter=counter))
