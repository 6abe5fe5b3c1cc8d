"""The hints of a model whose draws are all normal: likely paths, and their sites' corrections.

Gauss-Newton finds the nearest peak, so the search starts from many first paths, and from those that
were found last. The readings may leave a choice between distant peaks, as when they give only a
state's square, or a phase that could have gone round once more. One Gaussian message cannot stand
for two. So each tree keeps its best few distinct paths, and particles can follow a mixture of them.

In a large tree no start leads to the best peak in every cell. So one more path is pieced together,
from whichever did best in each division. Starts are added for as long as they bring progress.
After the first round they differ with the parameters, so each search of a fit adds to the last.
"""

import zlib
from typing import NamedTuple

import numpy as np

from distlineage.stochastic.likelihoods.guide.linearised import RARE_ORDER
from distlineage.stochastic.likelihoods.guide.tables import LANES, Tables
from distlineage.stochastic.likelihoods.guide.workspace import PassSettings

STARTS, KEPT = 3 * LANES, LANES  # in a round
FEWEST_ROUNDS, MOST_ROUNDS, PROGRESS = 2, 24, 1.0  # the last is a gain in log-likelihood
# Full steps cross any distance, but they also leap over a peak that lies beside a plateau.
BOLD, CAUTIOUS = PassSettings(), PassSettings(most_passes=24, stride=0.3)
THOROUGH = CAUTIOUS._replace(most_passes=60, tolerance=1e-5)
MOST_MATCHES, MATCHED = 10, 0.02  # the mean change of a site's log precision at which they stop
MOST_DOUBTS = 3  # rounds of deciding which links and readings a path leaves out
SETTLED, UNSETTLED = 0.5, 20.0  # errors, in log-likelihood. A large tree is allowed 1 a move.
OUTLYING, DOUBTING = -1.5, -6.0  # logs of factors on a site's precision
RIVAL_GAP, DISTANT = 7.0, 0.25  # in log-likelihood, and in a state's spread
SLIGHT_GAP = 3.0  # a few modes this far below the best hold about a tenth of the likelihood


class Paths(NamedTuple):
    hints: np.ndarray  # row, path, column
    value: np.ndarray  # path, tree; minus infinity where a path only repeats a better one
    error: np.ndarray
    tolerated: np.ndarray  # the error, up to which a value is believed

    @property
    def score(self) -> np.ndarray:
        """A value is believed only as far as the passes settled."""
        with np.errstate(all="ignore"):
            doubted = np.where(self.value > -np.inf, -1e100 * np.log1p(self.error), -np.inf)
            score = np.where(self.error < self.tolerated, self.value - self.error, doubted)
        return np.where(np.isnan(score), -np.inf, score)

    @property
    def are_modes(self) -> np.ndarray:
        """Which are the best, or peaks that are nearly as likely."""
        score = self.score
        rivals = (score > score[0] - RIVAL_GAP) & (self.error < SETTLED)
        return rivals | (np.arange(len(score)) == 0)[:, None]

    def peaks(self, most: int) -> np.ndarray:
        """Each tree's modes. Beyond the `most` that can be followed, slight ones are left out."""
        is_slight = self.score[most:] < self.score[0] - SLIGHT_GAP
        return self.are_modes.sum(axis=0) - (self.are_modes[most:] & is_slight).sum(axis=0)

    def parting(self, tables: Tables, tree: int) -> tuple[int, int]:
        """The division and the state in which a tree's best two paths are furthest apart."""
        apart = _departures(tables, self.hints[:, 1:2], self.hints[:, 0])[:, 0]
        apart[tables.tree_of_row != tree] = -1
        row, state = np.unravel_index(apart.argmax(), apart.shape)
        return int(np.searchsorted(tables.moves.first, row, "right")) - 1, int(state)

    def first(self, count: int, tree_of_row: np.ndarray) -> np.ndarray:
        """The hints of so many modes side by side. A tree that has fewer repeats her best."""
        is_mode = self.are_modes[:count, tree_of_row].T[..., None]
        return np.where(is_mode, self.hints[:, :count], self.hints[:, :1]).reshape(len(is_mode), -1)


def learn_paths(tables: Tables, theta: np.ndarray, old: np.ndarray) -> Paths:
    """Each tree's best distinct paths, the best first. `old` are hints that were in use."""
    if not tables.structure.has_doubts:
        return _searched(tables, theta, old, tables.no_hints())
    # A path leaves out what is likely to be wrong, and that is judged along a path.
    (wrong,), blank = tables.columns.wrong - tables.columns.first_hint, tables.no_hints()
    blank[:, wrong] = old[:, wrong] if len(old) else 0.0
    for _ in range(MOST_DOUBTS):
        paths = _searched(tables, theta, old, blank)
        old = paths.hints[:, 0].copy()
        before, old[:, wrong] = blank[:, wrong].copy(), tables.chances(theta, old)
        if not (np.abs(old[:, wrong] - before) > 0.5).any():
            break
        blank[:, wrong] = old[:, wrong]
    return paths


def _searched(tables: Tables, theta: np.ndarray, old: np.ndarray, blank: np.ndarray) -> Paths:
    corrections = tables.columns.corrections - tables.columns.first_hint
    blank, found = blank[:, None].repeat(LANES, axis=1), []
    if len(old):
        old = old.reshape(len(old), -1, tables.columns.hints).copy()
        old[..., corrections] = 0
        found = [_improved(tables, theta, old, settings) for settings in (BOLD, CAUTIOUS)]
    pieces: list[_Pieces] = []
    record, fruitful = np.full(len(tables.moves.per_tree), -np.inf), 0
    for rounds in range(1, MOST_ROUNDS + 1):
        first = (rounds - 1) * STARTS + (rounds > 1) * zlib.crc32(theta.tobytes())
        for group, seeds in enumerate(np.arange(first, first + STARTS).reshape(-1, LANES)):
            new = _improved(tables, theta, blank, CAUTIOUS if group else BOLD, starts=seeds)
            pieces = [_best_pieces(tables, *pieces, *found, new)]
            found = [_best_distinct(tables, *found, new)]
        pieced = _improved(tables, theta, pieces[0].hints, CAUTIOUS)
        found = [_best_distinct(tables, *found, pieced)]
        score = np.where(found[0].error < found[0].tolerated, found[0].score, -np.inf)[0]
        fruitful = rounds if (score > record + PROGRESS).any() else fruitful
        record = np.maximum(record, score)
        if rounds >= max(2 * fruitful, FEWEST_ROUNDS):
            break
    best = _improved(tables, theta, found[0].hints, THOROUGH)
    # With normal noise the plain sites are right. Corrections would hold only at `theta`, and would
    # take a bend in the expected reading for a heavy tail.
    if not corrections.size or "other" not in tables.structure.noises:
        return _best_distinct(tables, best)
    best = _matched(tables, theta, best.hints)
    doubting = best.hints.copy()
    if (outlying := (doubting[..., corrections[0]] < OUTLYING).any(axis=(1, 2))).any():
        # With heavy tails, a run of readings can be believed or not. So start again from doubt.
        near = np.convolve(outlying, np.ones(3), "same") > 0
        doubting[np.ix_(near, np.arange(KEPT), corrections.ravel())] = np.repeat(
            [DOUBTING, 0, 0], corrections.shape[1]
        )
        doubting = _improved(tables, theta, doubting, BOLD).hints
        return _best_distinct(tables, best, _matched(tables, theta, doubting))
    return _best_distinct(tables, best)


def _improved(
    tables: Tables,
    theta: np.ndarray,
    hints: np.ndarray,
    settings: PassSettings,
    starts: np.ndarray | None = None,
) -> Paths:
    hints, values = tables.improved(theta, hints, settings, starts=starts)
    if settings.stride < np.inf:
        # A state on which no reading depends may lag, and make one peak look like several.
        caught_up = tables.improved(theta, hints, BOLD._replace(most_passes=1))[0]
        hints = np.where((values.error < SETTLED).T[tables.tree_of_row, :, None], caught_up, hints)
    return Paths(hints, *values, _tolerated(tables))


def _tolerated(tables: Tables) -> np.ndarray:
    return np.maximum(UNSETTLED, tables.moves.per_tree)


def _matched(tables: Tables, theta: np.ndarray, hints: np.ndarray) -> Paths:
    """Expectation propagation need not converge. A path that it unsettles stays as it last was."""
    factors, tree = tables.columns.corrections[0] - tables.columns.first_hint, tables.tree_of_row
    sound, going = hints, np.ones((hints.shape[1], tree[-1] + 1), bool)
    for _ in range(MOST_MATCHES):
        new, values = tables.improved(theta, hints, PassSettings(most_passes=3), matched=True)
        going &= values.error < UNSETTLED
        sound, new = (np.where(going.T[tree, :, None], part, sound) for part in (hints, new))
        change, hints = np.abs(new[..., factors] - hints[..., factors]), new
        if change.mean() < MATCHED and change.max() < 25 * MATCHED:
            break
    last = _improved(tables, theta, hints, BOLD)
    if (is_settled := last.error < UNSETTLED).all():
        return last
    return _improved(tables, theta, np.where(is_settled.T[tree, :, None], last.hints, sound), BOLD)


class _Pieces(NamedTuple):
    hints: np.ndarray  # row, 1, column
    gains: np.ndarray  # division, 1: her own factor in the likelihood, on that path


def _best_pieces(tables: Tables, *candidates: Paths | _Pieces) -> _Pieces:
    parts = [
        c if isinstance(c, _Pieces) else _Pieces(c.hints, _gains(tables, c)) for c in candidates
    ]
    hints, gains = (np.concatenate(column, axis=1) for column in zip(*parts, strict=True))
    best = gains.argmax(axis=1).repeat(np.diff(tables.moves.first))
    return _Pieces(hints[np.arange(len(best)), best][:, None], gains.max(axis=1, keepdims=True))


def _gains(tables: Tables, paths: Paths) -> np.ndarray:
    """What the readings from each division on say, less what those of later divisions do.

    An unsettled division promises too much by about its error, and is marked down by as much again.
    """
    moves, mother = tables.moves, tables.forest.mother
    column, error = (
        np.append(tables.columns.height, tables.columns.error) - tables.columns.first_hint
    )
    at_ends, tree = paths.hints[moves.last, :, column], np.cumsum(mother < 0) - 1
    with np.errstate(all="ignore"):
        before = np.where(mother[:, None] < 0, paths.value.T[tree], at_ends[mother])
        gains = before - at_ends[::2] - at_ends[1::2]
        gains -= 2 * np.add.reduceat(paths.hints[..., error], moves.first[:-1])
    is_sound = (paths.score > -np.inf) & (paths.error < paths.tolerated)
    return np.where(is_sound.T[tree] & np.isfinite(gains), gains, -np.inf)


def _departures(tables: Tables, hints: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of paths from one of them, as (row, path, state), in units of each state's spread."""
    after = tables.columns.after[0] - tables.columns.first_hint
    with np.errstate(all="ignore"):
        # By quantiles, since a tree whose path has run away must not set the scale for others.
        low, high = np.quantile(reference[:, after], [0.16, 0.84], axis=0)
        spread = np.fmax((high - low) / 2, 0.1 * np.array(tables.structure.scale))
        apart = np.nan_to_num(np.abs(hints[..., after] - reference[:, None, after]) / spread)
    if not tables.structure.either_order:
        return apart
    # Where the order of daughters is a near tie, one path's particles take both.
    swapped, share = tables.columns.order - tables.columns.first_hint
    opening = tables.moves.first[:-1].repeat(np.diff(tables.moves.first))
    is_tie = np.abs(reference[opening, share] - 0.5) < 0.5 - RARE_ORDER
    apart[is_tie[:, None] & (hints[opening, :, swapped] != reference[opening, swapped, None])] = 0
    return apart


def _best_distinct(tables: Tables, *candidates: Paths) -> Paths:
    hints, value, error = (
        np.concatenate(parts, axis) for axis, *parts in zip((1, 0, 0), *candidates, strict=False)
    )
    tree, first_rows = tables.tree_of_row, tables.moves.first[tables.moves.heads[:-1]]
    score, trees = Paths(hints, value, error, _tolerated(tables)).score, np.arange(len(first_rows))
    chosen: list[tuple[np.ndarray, ...]] = []
    for _ in range(KEPT):
        best, is_new = score.argmax(axis=0), score.max(axis=0) > -np.inf
        path = hints[np.arange(len(tree)), best[tree]]
        if chosen:
            path = np.where(is_new[tree, None], path, chosen[0][0])
        chosen.append((path, np.where(is_new, value[best, trees], -np.inf), error[best, trees]))
        apart = np.maximum.reduceat(_departures(tables, hints, path).max(axis=2), first_rows).T
        score = np.where(apart > DISTANT, score, -np.inf)
    paths, values, errors = zip(*chosen, strict=True)
    return Paths(np.stack(paths, axis=1), np.array(values), np.array(errors), _tolerated(tables))
