"""Turn id columns into integers that sort as people expect: 2 before 10."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def number_ids(columns: Sequence[pa.DictionaryArray]) -> tuple[pa.Array, list[np.ndarray]]:
    """The distinct ids in order, and each column as positions among them, -1 where missing."""
    spelled = _without_float_zeros(pa.concat_arrays([column.dictionary for column in columns]))
    names = pc.unique(spelled).drop_null()
    # Padding every run of digits to one width makes text order agree with numeric order.
    padded = pc.replace_substring_regex(names, r"(\d+)", "0" * 18 + r"\1")
    padded = pc.replace_substring_regex(padded, r"0*(\d{19,})", r"\1")
    by = pa.table({"padded": padded, "name": names})
    names = names.take(pc.sort_indices(by, [("padded", "ascending"), ("name", "ascending")]))
    position = pc.index_in(spelled, names).fill_null(-1).to_numpy().astype(np.int64)
    numbered, start = [], 0
    for column in columns:
        own = np.append(position[start : start + len(column.dictionary)], -1)
        numbered.append(own[column.indices.fill_null(-1).to_numpy()])
        start += len(column.dictionary)
    return names, numbered


def without_label(column: pa.DictionaryArray, label: str) -> pa.DictionaryArray:
    """The column with this whole number, however it is spelled, as missing."""
    found = pc.match_substring_regex(column.dictionary, f"^{label}([.,]0*)?$")
    return pa.DictionaryArray.from_arrays(
        column.indices, pc.if_else(found, None, column.dictionary)
    )


def _without_float_zeros(ids: pa.Array) -> pa.Array:
    """Read 7.0 as 7, unless ids like 7.1 show that the dot is part of the name."""
    if not pc.any(pc.match_substring_regex(ids, "[.,]")).as_py():
        return ids
    if pc.any(pc.match_substring_regex(ids, r"^-?\d+[.,]\d*[1-9.,]")).as_py():
        return ids
    return pc.replace_substring_regex(ids, r"^(-?\d+)[.,]0*$", r"\1")
