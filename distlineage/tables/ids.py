"""Turn id columns into integers that sort as people expect: 2 before 10."""

import hashlib
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def label_key(label: str) -> str:
    """The same for labels that differ only in their Unicode form, as with the two signs for micro.

    Raised and lowered digits stay as they are, since 10 to the 5 is not 105.
    """
    if label.isascii():
        return label
    plain = (
        sign if unicodedata.category(sign) == "No" else unicodedata.normalize("NFKC", sign)
        for sign in label
    )
    return unicodedata.normalize("NFC", "".join(plain))


def in_one_form(labels: pa.Array) -> pa.Array:
    """With each label that comes in several Unicode forms spelled in the shortest of them."""
    if pc.all(pc.string_is_ascii(labels)).as_py() is not False:
        return labels
    distinct = pc.unique(labels).drop_null()
    forms: dict[str, str] = {}
    for label in sorted(distinct.to_pylist(), key=lambda text: (len(text), text)):
        forms.setdefault(label_key(label), label)
    spelled = pa.array([forms[label_key(label)] for label in distinct.to_pylist()], labels.type)
    return spelled.take(pc.index_in(labels, distinct))


def number_ids(columns: Sequence[pa.DictionaryArray]) -> tuple[pa.Array, list[np.ndarray]]:
    """The distinct ids in order, and each column as positions among them, -1 where missing."""
    spelled = pa.concat_arrays([column.dictionary for column in columns])
    spelled = in_one_form(_without_float_zeros(spelled))
    names = pc.unique(spelled).drop_null()
    # Padding every run of digits to one width makes text order agree with numeric order.
    padded = pc.replace_substring_regex(names, r"(\d+)", "0" * 18 + r"\1")
    padded = pc.replace_substring_regex(padded, r"0*(\d{19,})", r"\1")
    by = pa.table({"padded": padded, "name": names})
    names = names.take(pc.sort_indices(by, [("padded", "ascending"), ("name", "ascending")]))
    position = pc.index_in(spelled, names).fill_null(-1).to_numpy().astype(np.int64)
    numbered, start = [], 0
    for column in columns:
        positions = np.append(position[start : start + len(column.dictionary)], -1)
        numbered.append(positions[column.indices.fill_null(-1).to_numpy()])
        start += len(column.dictionary)
    return names, numbered


def as_numbers(column: pa.DictionaryArray) -> np.ndarray:
    """Ids that compare as their text would, except that 7, 007 and 7e0 are one. Missing is nan."""
    text = column.dictionary
    is_number = pc.match_substring_regex(text, r"^[-+]?\d+(\.\d*)?([eE][-+]?\d{1,2})?$").fill_null(
        True
    )
    numbers = (
        pc.if_else(is_number, text, None).cast(pa.float64()).to_numpy(zero_copy_only=False).copy()
    )
    for position in np.flatnonzero(~is_number.to_numpy(zero_copy_only=False)):
        digest = hashlib.blake2b(label_key(text[position].as_py()).encode(), digest_size=6).digest()
        numbers[position] = -2.0 - int.from_bytes(digest)
    return np.append(numbers, np.nan)[column.indices.fill_null(-1).to_numpy()]


def respelled(column: pa.DictionaryArray, ids: pa.DictionaryArray) -> pa.DictionaryArray:
    """With each label that is no id as written, such as 1e+05 or 7, spelled as the id is."""
    absent = pc.invert(pc.is_in(column.dictionary, ids.dictionary)).to_numpy(zero_copy_only=False)
    odd = r"^(\+?0\d+|\+\d+|[\d.]+[eE][-+]?\d+)(\.0*)?$|[^[:ascii:]]"
    if not absent.any() or not any(
        pc.any(pc.match_substring_regex(labels.dictionary, odd)).as_py() for labels in (column, ids)
    ):
        return column
    wanted, known = (as_numbers(labels.dictionary.dictionary_encode()) for labels in (column, ids))
    numbers, first, counts = np.unique(known, return_index=True, return_counts=True)
    place = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    matched = absent & (numbers[place] == wanted) & (counts[place] == 1) & (wanted % 1 == 0)
    spelled = pc.if_else(pa.array(matched), ids.dictionary.take(first[place]), column.dictionary)
    return pa.DictionaryArray.from_arrays(column.indices, spelled)


def without_label(column: pa.DictionaryArray, label: str) -> pa.DictionaryArray:
    """The column with this whole number, however it is spelled, as missing."""
    is_label = pc.match_substring_regex(column.dictionary, f"^{label}([.,]0*)?$")
    return pa.DictionaryArray.from_arrays(
        column.indices, pc.if_else(is_label, None, column.dictionary)
    )


def _without_float_zeros(ids: pa.Array) -> pa.Array:
    """Read 7.0 as 7, unless ids like 7.1 show that the dot is part of the name."""
    if not pc.any(pc.match_substring_regex(ids, "[.,]")).as_py():
        return ids
    if pc.any(pc.match_substring_regex(ids, r"^-?\d+[.,]\d*[1-9.,]")).as_py():
        return ids
    return pc.replace_substring_regex(ids, r"^(-?\d+)[.,]0*$", r"\1")
