"""The hints of a model whose draws are all normal: a likely path, and its sites' corrections.

Gauss-Newton finds the nearest peak, so the search starts both from the model's own noiseless path
and from the last one found, and each tree keeps the better. Further starts from random paths show
whether the readings leave a choice between distant peaks, as when they give only a state's square.
One Gaussian message cannot stand for two, and particles would follow it to one of them alone.
"""

import numpy as np

from distlineage.stochastic.likelihoods.guide import layout
from distlineage.stochastic.likelihoods.guide.tables import Tables
from distlineage.stochastic.likelihoods.guide.workspace import PassSettings, TreeValues

Solution = tuple[np.ndarray, TreeValues]  # every row, and each tree's value and error
THOROUGH = PassSettings(most_passes=60, tolerance=1e-5)
MOST_MATCHES, MATCHED = 10, 0.02  # the mean change of a site's log precision at which they stop
UNSETTLED = 20.0  # an error, in log-likelihood
OUTLYING, DOUBTING = -1.5, -6.0  # logs of factors on a site's precision
RIVAL_STARTS, RIVAL_GAP, DISTANT = 6, 5.0, 0.25  # in log-likelihood, and in a state's spread


def learn_path(tables: Tables, theta: np.ndarray, old: np.ndarray) -> np.ndarray:
    corrections = tables.columns.corrections - tables.columns.first_hint
    best = tables.whole(theta, tables.no_hints(), THOROUGH._replace(start_noise=0))
    if len(old):
        old = old.copy()
        old[:, corrections] = 0
        best = _better(tables, best, tables.whole(theta, old, THOROUGH))
    if not corrections.size:
        return tables.hints_in(best[0])
    best = _matched(tables, theta, tables.hints_in(best[0]))
    doubting = tables.hints_in(best[0])
    if (outlying := (doubting[:, corrections[0]] < OUTLYING).any(axis=1)).any():
        # With heavy tails, a run of readings can be believed or not. So start again from doubt.
        near = np.flatnonzero(np.convolve(outlying, np.ones(3), "same"))[:, None, None]
        doubting[near, corrections] = np.array([[DOUBTING], [0], [0]])
        rows = tables.whole(theta, doubting, PassSettings())[0]
        best = _better(tables, best, _matched(tables, theta, tables.hints_in(rows)))
    return tables.hints_in(best[0])


def _matched(tables: Tables, theta: np.ndarray, hints: np.ndarray) -> Solution:
    factors = tables.columns.corrections[0] - tables.columns.first_hint
    for _ in range(MOST_MATCHES):
        old, hints = hints, tables.matched(theta, hints, PassSettings(most_passes=2))
        change = np.abs(hints[:, factors] - old[:, factors])
        if change.mean() < MATCHED and change.max() < 25 * MATCHED:
            break
    return tables.whole(theta, hints, PassSettings())


def _better(tables: Tables, first: Solution, second: Solution) -> Solution:
    wins = ~(_score(first[1]) >= _score(second[1]))
    rows = np.where(wins[tables.tree_of_row, None], second[0], first[0])
    return rows, TreeValues(*np.where(wins, second[1], first[1]))


def _score(values: TreeValues) -> np.ndarray:
    """A value is believed only as far as the passes settled."""
    value, error = values
    score = np.where(error < UNSETTLED, value - error, -1e100 * np.log1p(error))
    return np.nan_to_num(score, nan=-np.inf)


def rival_peak(tables: Tables, theta: np.ndarray) -> tuple[int, int] | None:
    """A division and a state where two paths are far apart and about as likely, if there is one."""
    columns, tree = tables.columns, tables.tree_of_row
    runs = [
        tables.whole(
            theta, tables.no_hints(), THOROUGH._replace(start_noise=min(start, 2)), key=start
        )
        for start in range(RIVAL_STARTS + 1)
    ]
    scores = np.array([np.where(values.error < 0.5, _score(values), -np.inf) for _, values in runs])
    paths = np.array([rows[:, columns.path] for rows, _ in runs])
    best = paths[scores.argmax(axis=0)[tree], np.arange(len(tree))]
    spread = np.maximum(best.std(axis=0), 0.1 * np.array(tables.structure.scale))
    close = scores > scores.max(axis=0) - RIVAL_GAP
    apart = np.nan_to_num(np.abs(paths - best) / spread) * close[:, tree, None]
    apart[:, runs[0][0][:, layout.KIND] == layout.IDLE] = 0
    if not apart.max() > DISTANT:
        return None
    _, row, state = np.unravel_index(apart.argmax(), apart.shape)
    return int(np.searchsorted(tables.moves.first, row, "right")) - 1, int(state)
