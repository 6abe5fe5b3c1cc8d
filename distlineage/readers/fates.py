"""Read how each cell's life ended, from every column that says so.

Words speak for themselves, under any header. Codes are held against the trees, since mothers have
divided and the cells of the last frame are censored. Where that leaves a doubt, reading stops.
"""

import json
import re
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlineage.errors import InputError, listed
from distlineage.lineages.fates import CENSORED, DIED, DIVIDED, NAMES
from distlineage.lineages.notes import Notes
from distlineage.readers import headers
from distlineage.readers.options import ReadOptions
from distlineage.tables.delimited import plain_name
from distlineage.tables.ids import label_key
from distlineage.tables.sheet import Sheet

# A cell that is alive may yet have daughters, and is otherwise censored. One whose end was
# observed, as survival analysis has it, divided if she has daughters and otherwise died.
ALIVE, OBSERVED, UNKNOWN = -1, -2, -3
GIVEN = {"censored": ALIVE, "lost": ALIVE, "divided": DIVIDED, "died": DIED, "observed": OBSERVED}
WORDS = {
    CENSORED: "censored censor lost loss survived unknown undefined left outofview outofframe end "
    "ended endedearly endofmovie endofexperiment eod exit exited terminate terminateborder "
    "terminateback terminatelazy extrude incomplete",
    DIVIDED: "divided divide divides division div mitosis split",
    DIED: "died die dies dying dead death apoptosis apoptotic lysed lysis necrosis necrotic killed",
    ALIVE: "alive live living viable normal interphase undivided dividing",
}
CODES = {word: code for code, spelled in WORDS.items() for word in spelled.split()}
YES, NO = ("1", "true", "yes", "y", "t", "x"), ("0", "false", "no", "n", "f")
# By the kind of header, what yes and no mean. In a table of readings only the first two count,
# as the others may mark the frame of a division or of a tracker's slip.
MARKS = {
    "dead": (DIED, np.nan),
    "alive": (np.nan, DIED),
    "divided": (DIVIDED, ALIVE),
    "censored": (ALIVE, np.nan),
}
MOST_WORDS, MOST_CODES, FEWEST_MOTHERS = 1000, 6, 3
LEAVE_OUT = "If the column holds no fates, say so with --column fate= (nothing after the sign)."


class Cells(NamedTuple):
    """What the trees say, for fates to be held against."""

    of_row: np.ndarray  # or -1
    time: np.ndarray  # per row
    divides: np.ndarray  # per cell: she ends as her daughters are born
    outlives: np.ndarray  # per cell: she is there when her movie ends


def _key(label: object) -> str:
    text = label_key(str(label)).strip()
    if re.fullmatch(r"[-+]?\d+([.,]0*)?", text):
        return str(int(re.split("[.,]", text)[0]))
    return plain_name(text) or text


def _meaning(label: str | None, given: Mapping[str, float], phrases: bool) -> float:
    """With `phrases`, one telling word among several will do, as in "cell death"."""
    if label is None:
        return np.nan
    if (key := _key(label)) in given or key in CODES or key == "-":
        return given.get(key, CODES.get(key, np.nan))
    words = headers.words(label) if phrases else frozenset()
    said = {CODES[word] for word in words if word in CODES}
    if words & {"no", "not", "non", "never"}:
        return ALIVE if said and said <= {DIVIDED, DIED} else UNKNOWN
    return said.pop() if len(said) == 1 else UNKNOWN


def _by_row(labels: pa.DictionaryArray, values: Sequence[float]) -> np.ndarray:
    return np.array([*values, np.nan], np.float32)[pc.fill_null(labels.indices, -1).to_numpy()]


def read_marks(sheet: Sheet, header: str, kind: str = "dead") -> np.ndarray | None:
    """Each row's code from a column of yes and no, or None if it holds anything else."""
    labels, (yes, no) = sheet.labels(header), MARKS[kind]
    meanings = {None: np.nan} | dict.fromkeys(YES, yes) | dict.fromkeys(NO, no)
    keys = [word and _key(word) for word in labels.dictionary[:MOST_WORDS].to_pylist()]
    return _by_row(labels, [meanings[key] for key in keys]) if set(keys) <= set(meanings) else None


def _may_hold_fates(sheet: Sheet, header: str, of_lives: bool) -> bool:
    with suppress(InputError):
        seen = sheet.spread(3000).labels(header).dictionary.drop_null()
        if any(headers.suggests(kind, header) for kind in ("fate", "status", *MARKS)):
            return True
        if of_lives and 1 < len(seen) <= MOST_CODES:
            return True
        if len(seen) > 50 or pc.any(pc.match_substring_regex(seen, r"^[-+.]*\d")).as_py():
            return False
        # Deaths may be too few to be in the sample.
        words = pc.unique(sheet.column(header))[:MOST_WORDS].to_pylist()
        return any(_meaning(word and str(word), {}, True) == DIED for word in words)
    return False


@dataclass
class FateColumns:
    sheet: Sheet
    names: list[str]
    options: ReadOptions
    notes: Notes
    of_lives: bool
    implied: dict[str, np.ndarray] = field(default_factory=dict)  # by the columns of ends
    rows: np.ndarray | None = None  # of the readings, for each of the sheet's; -1 for none

    @classmethod
    def among(
        cls,
        sheet: Sheet,
        free: Sequence[str],
        options: ReadOptions,
        notes: Notes,
        of_lives: bool,
        implied: dict[str, np.ndarray],
    ) -> "FateColumns | None":
        names = options.named("fate")
        if names == []:
            return None
        names = names or [name for name in free if _may_hold_fates(sheet, name, of_lives)]
        if options.fates and not names:
            raise InputError(
                f"`data.fates` is given, but no column of {sheet.source} is known to hold fates. "
                "Name it with --column fate=HEADER."
            )
        names.sort(key=lambda n: headers.suggests("censored", n) - headers.suggests("fate", n))
        return cls(sheet, names, options, notes, of_lives, implied) if names or implied else None

    def read(self, cells: Cells) -> np.ndarray | None:
        """Each cell's code, or nan. It is None if no column proves to hold fates."""
        if self.rows is not None:
            of_row = np.where(self.rows < 0, -1, cells.of_row[self.rows])
            cells = cells._replace(of_row=of_row, time=cells.time[self.rows])
        reading = _Reading(self, cells)
        implied = {name: reading.per_cell(codes, True) for name, codes in self.implied.items()}
        said: dict[str, np.ndarray] = {}
        for name in self.names:
            if (codes := reading.column(name, said | implied)) is not None:
                said[name] = codes
        said |= implied
        fate = np.full(len(cells.divides), np.nan)
        for name, codes in list(said.items()):
            stated = self.options.named("fate") or any(
                headers.suggests(kind, name) for kind in ("fate", "dead")
            )
            # Some programs speak of a cell's death wherever her track ends.
            if (
                not (stated and name not in implied)
                and 2 * (codes[cells.divides] == DIED).sum() > cells.divides.sum()
            ):
                del said[name]
                continue
            fate = np.where(np.isnan(fate) | ((codes == DIED) & (fate != DIVIDED)), codes, fate)
        if said:
            self.notes.roles["fate"] = list(said)
        return fate if said else None


class _Reading:
    def __init__(self, columns: FateColumns, cells: Cells) -> None:
        self.columns, self.sheet, self.cells = columns, columns.sheet, cells
        self.named = bool(columns.options.named("fate"))
        self.given = {_key(label): GIVEN[fate] for label, fate in columns.options.fates.items()}
        latest = np.full(len(cells.divides) + 1, -np.inf)
        np.fmax.at(latest, cells.of_row, cells.time)
        at = latest[cells.of_row]
        self.last_rows = np.flatnonzero((cells.time == at) | np.isinf(at))

    def _at_end(self, by_row: np.ndarray, anywhere: bool) -> np.ndarray:
        """The value on each cell's last row. With `anywhere`, another row may stand in for it."""
        values, last = np.full(len(self.cells.divides) + 1, np.nan), self.last_rows
        if anywhere:
            filled = ~np.isnan(by_row)
            values[self.cells.of_row[filled]], last = by_row[filled], last[filled[last]]
        values[self.cells.of_row[last]] = by_row[last]
        return values[:-1]

    def per_cell(self, by_row: np.ndarray, anywhere: bool) -> np.ndarray:
        codes, dead = self._at_end(by_row, anywhere), self.cells.of_row[by_row == DIED]
        if anywhere:
            codes[dead[dead >= 0]] = DIED
        return np.where(codes == OBSERVED, np.where(self.cells.divides, DIVIDED, DIED), codes)

    def column(self, name: str, said: dict[str, np.ndarray]) -> np.ndarray | None:
        """Each cell's code, if the column holds fates. `said` is what other columns gave."""
        of_lives, is_fate = self.columns.of_lives, self.named or headers.suggests("fate", name)
        is_headed = is_fate or headers.suggests("status", name)
        kind = next((kind for kind in MARKS if headers.suggests(kind, name)), None)
        if kind and not (self.given and self.named):
            marks = read_marks(self.sheet, name, kind)
            if marks is not None:
                return self._marked(name, kind, marks, bool(said))
        labels = self.sheet.labels(name)
        words = labels.dictionary[:MOST_WORDS].to_pylist()
        given = self.given if is_headed or len(self.columns.names) == 1 else {}
        meanings = [_meaning(word, given, is_headed) for word in words]
        unknown = [w for w, meaning in zip(words, meanings, strict=True) if meaning == UNKNOWN]
        is_whole = len(words) == len(labels.dictionary)
        if is_whole and not unknown:
            if is_fate or DIED in meanings or (of_lives and (is_headed or DIVIDED in meanings)):
                return self.per_cell(_by_row(labels, meanings), is_fate or ALIVE not in meanings)
            return None
        if any(DIED in codes or headers.suggests("fate", other) for other, codes in said.items()):
            return None
        if is_whole:
            number = self._at_end(_by_row(labels, range(len(words))), is_fate)
            keys = np.array([*(word and _key(word) for word in words), None], object)
            known = {k: m for k, m in zip(keys, meanings, strict=False) if m != UNKNOWN}
            label = keys[np.nan_to_num(number, nan=-1).astype(int)]
            if (codes := self._decoded(name, label, known, is_headed)) is not None:
                return codes if is_fate or DIED in codes else None
        are_unlinked_lives = of_lives and not self.cells.divides.any()
        if (
            self.named
            or DIED in meanings
            or (is_fate and (of_lives or DIVIDED in meanings or not self.sheet.is_text(name)))
            or (is_headed and are_unlinked_lives and len(words) > 1)
        ):
            self._stop(name, dict.fromkeys(unknown[:MOST_CODES], "..."))
        if is_fate or any(_meaning(word, {}, True) == DIED for word in words):
            self.columns.notes.questions.append(
                f"{name!r} was left out, as words such as {listed(unknown[:3])} are no known "
                f"fates. If it holds fates, name it: --column {shlex.quote(f'fate={name}')}."
            )
        return None

    def _marked(self, name: str, kind: str, marks: np.ndarray, helped: bool) -> np.ndarray | None:
        if not (self.columns.of_lives or self.named or DIED in MARKS[kind]):
            return None
        codes, divides = self.per_cell(marks, kind == "dead"), self.cells.divides
        # Cells that are neither censored nor mothers ended in some way that no column tells.
        if kind == "censored" and not helped and divides.any() and ALIVE in codes:
            untold = np.isnan(codes) & ~divides & ~self.cells.outlives
            if untold.any() and "censor" in plain_name(name):
                keys = map(_key, self.sheet.labels(name).dictionary.drop_null().to_pylist())
                self._stop(name, {k: "censored" if k in YES else "observed" for k in sorted(keys)})
        return codes

    def _decoded(
        self, name: str, label: np.ndarray, known: dict[str | None, float], is_headed: bool
    ) -> np.ndarray | None:
        """Each cell's code from her label, or None if the labels do not go with how cells end."""
        divides = self.cells.divides
        outlives, early = ~divides & self.cells.outlives, ~divides & ~self.cells.outlives
        of_mothers, unknown = set(label[divides]), set(label) - {None, *known}
        if self.named and unknown <= {*YES, *NO} and not of_mothers & set(YES):
            is_told = divides.any() or not self.columns.of_lives
            return np.where(np.isin(label, YES), DIED, np.nan) if is_told else None
        # The last cell or two may as well have died.
        usual = Counter(label[outlives]).most_common(int(outlives.sum() > 2))
        if len(of_mothers) != 1 or divides.sum() < FEWEST_MOTHERS or len(set(label)) < 2:
            return None
        if usual and usual[0][1] < (0.75 if is_headed else 1) * outlives.sum():
            return None
        guess = dict.fromkeys(of_mothers, "divided") | {key: "censored" for key, _ in usual}
        rest = unknown - set(guess)
        # An end like a mother's, with no daughters, may be a death or an unfollowed division.
        unfollowed = any(guess.get(key) == "divided" for key in unknown & set(label[early]))
        if not is_headed and (unfollowed or None in guess or len(guess) < 2 or not rest):
            return None
        if not (self.named or rest & set(label[early]) or headers.suggests("fate", name)):
            rest, guess = set(), dict.fromkeys(rest, "censored") | guess
        shown = {
            key: guess.get(key, "died" if len(rest) == 1 else "...") for key in sorted(unknown)
        }
        # Naming the column says that it has fates, of which only death is then left.
        if (rest and not (self.named and len(rest) == 1 and usual)) or (
            unfollowed and self.columns.of_lives and not rest
        ):
            self._stop(name, shown)
        if rest:
            self.columns.notes.questions.append(
                f"In {name!r}, {listed(rest)} was taken as death, as it is on neither mothers nor "
                f"the cells of the last frame. If that is wrong, change {_flag(shown)}."
            )
        elif (self.named or headers.suggests("fate", name)) and (
            hidden := unknown & set(label[early]) - of_mothers
        ):
            self.columns.notes.questions.append(
                f"In {name!r}, {listed(hidden)} was taken as censored, as the cells of the last "
                "frame have it. If earlier cells with it died, give those another code."
            )
        codes = {key: GIVEN[fate] for key, fate in shown.items()} | known | {None: np.nan}
        return np.array([codes[key] for key in label], float)

    def _stop(self, name: str, guess: dict[str, str]) -> NoReturn:
        is_guessed = set(guess.values()) != {"..."}
        raise InputError(
            f"{self.sheet.source}: {name!r} looks as if it holds fates, but the codes or words "
            f"{listed(guess, MOST_CODES)} are not known. Say which mean {listed(NAMES)}, or "
            "'observed' for a division if she has daughters and else a death"
            f"{'. The trees suggest' if is_guessed else ''}: --column "
            f"{shlex.quote(f'fate={name}')} {_flag(guess)}. {LEAVE_OUT}"
        )


def _flag(fates: Mapping[str, str]) -> str:
    pairs = (f'{json.dumps(label, ensure_ascii=False)}="{fate}"' for label, fate in fates.items())
    return "--set " + shlex.quote(f"data.fates={{{', '.join(pairs)}}}")
