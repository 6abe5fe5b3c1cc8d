"""Read how each cell's life ended, from the many words that tables have for it."""

import numpy as np
import pyarrow.compute as pc

from distlineage.lineages.fates import CENSORED, DIED, DIVIDED
from distlineage.tables.delimited import plain_name
from distlineage.tables.sheet import Sheet

WORDS = {
    CENSORED: "censored lost alive survived unknown undefined left outofview end ended "
    "endedearly endofmovie exited terminate terminateborder terminateback terminatelazy"
    " extrude",
    DIVIDED: "divided divide divides division mitosis split",
    DIED: "died die dies dead death apoptosis apoptotic lysed lysis necrosis",
}
CODES = {word: code for code, spelled in WORDS.items() for word in spelled.split()}
TRUE, FALSE = ("1", "10", "true", "yes", "y"), ("0", "00", "false", "no", "n")


def _coded(sheet: Sheet, header: str, codes: dict[str, float]) -> tuple[np.ndarray, int]:
    labels = sheet.labels(header)
    if len(labels.dictionary) > 1000:
        return np.zeros(0), 0
    known = [
        np.nan if word is None else codes.get(plain_name(word), -1)
        for word in labels.dictionary.to_pylist()
    ]
    row_codes = np.array([*known, np.nan], float)[pc.fill_null(labels.indices, -1).to_numpy()]
    return row_codes, int((row_codes < 0).argmax()) if (row_codes < 0).any() else -1


def read_fates(sheet: Sheet, header: str) -> tuple[np.ndarray, int]:
    """Each row's code, or nan; and the first row with a word that is no fate, or -1."""
    return _coded(sheet, header, dict(CODES))


def read_marks_of_death(sheet: Sheet, header: str) -> tuple[np.ndarray, int]:
    """The same, from a column of yes and no."""
    return _coded(sheet, header, dict.fromkeys(TRUE, DIED) | dict.fromkeys(FALSE, np.nan))
