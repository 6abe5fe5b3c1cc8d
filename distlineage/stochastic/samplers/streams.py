"""Named random streams. What is drawn depends on the seed, the name and the index alone."""

import zlib
from typing import NamedTuple

import numpy as np


class Streams(NamedTuple):
    seed: int

    def generator(self, name: str, index: int = 0) -> np.random.Generator:
        # Philox counts up from the first word, so an index in the last one is never reached.
        key = np.array([self.seed, zlib.crc32(name.encode())], np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=[0, 0, 0, index]))
