"""Pairs of related cells, and how alike they are."""

import numpy as np

FEWEST_PAIRS = 8


def relatives(parent: np.ndarray) -> dict[str, np.ndarray]:
    """For each kind of relative, an array of two rows in which each column is a pair of cells."""
    daughters = np.flatnonzero(parent >= 0)
    by_mother = daughters[np.argsort(parent[daughters], kind="stable")]
    together = parent[by_mother[1:]] == parent[by_mother[:-1]]
    elder, younger = by_mother[:-1][together], by_mother[1:][together]
    first, last = np.full(len(parent), -1), np.full(len(parent), -1)
    first[parent[by_mother[::-1]]], last[parent[by_mother]] = by_mother[::-1], by_mother
    last[last == first] = -1
    cousins = np.hstack([[a[elder], b[younger]] for a in (first, last) for b in (first, last)])
    return {
        "mother-daughter": np.array([parent[daughters], daughters]),
        "sister": np.array([elder, younger]),
        "cousin": cousins[:, (cousins >= 0).all(axis=0)],
    }


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a - a.mean(axis=-1, keepdims=True), b - b.mean(axis=-1, keepdims=True)
    return (a * b).mean(axis=-1) / (a.std(axis=-1) * b.std(axis=-1))
