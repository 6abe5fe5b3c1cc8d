"""Plain tables, with an id for each cell or for each reading. ilastik and DeLTA write these."""

import numpy as np
import pyarrow as pa

from distlineage.lineages import roles
from distlineage.lineages.assemble import Measured, Rows
from distlineage.lineages.links import Links, linked_rows
from distlineage.lineages.options import ReadOptions
from distlineage.lineages.reader import Reader
from distlineage.tables.delimited import plain_name
from distlineage.tables.ids import number_ids, without_label
from distlineage.tables.sheet import Sheet

UNTRACKED = "-1"


def read(sheet: Sheet, path: object, options: ReadOptions) -> Rows:
    parent_header = roles.header(sheet, "parent", options)
    parent, found = sheet.labels(parent_header), roles.measured(sheet, options)
    id_header = _id_header(sheet, parent_header, options)
    ids, birth = (
        without_label(sheet.labels(id_header), UNTRACKED),
        roles.optional_header(sheet, "birth", options),
    )
    guessed = options.ids == "auto" and not birth and "cell" not in plain_name(id_header)
    if options.ids == "readings" or (guessed and _one_time_each(ids, found)):
        return linked_rows(sheet, ids, Links(parent, ids, np.arange(len(sheet))), found, options)
    births = sheet.numbers(birth) * (options.frame_interval or 1) if birth else None
    return Rows(sheet.source, sheet.place, found, ids, parent, births)


def _id_header(sheet: Sheet, parent_header: str, options: ReadOptions) -> str:
    """A table may have both spot ids and track ids; the parents are of one kind or the other."""
    found, tracks = roles.header(sheet, "cell", options), sheet.matching(roles.TRACKS[:3])
    if options.named("cell") or "cell" in plain_name(found) or not tracks or found in tracks:
        return found
    if "track" in plain_name(parent_header):
        return tracks[0]
    track, parent = number_ids([sheet.labels(tracks[0]), sheet.labels(parent_header)])[1]
    given = (track >= 0) & (parent >= 0)
    pairs = np.unique(np.stack([track[given], parent[given]]), axis=1)
    one_parent_each = pairs.shape[1] == len(np.unique(pairs[0]))
    return tracks[0] if one_parent_each and len(np.unique(track)) < len(track) else found


def _one_time_each(ids: pa.DictionaryArray, found: Measured) -> bool:
    if len(ids.dictionary) * max(len(found.group.dictionary), 1) * 4 < len(ids):
        return False
    (group,), (names, (spot,)) = number_ids([found.group])[1], number_ids([ids])
    keys, times = ((group + 1) * len(names) + spot)[spot >= 0], found.time[spot >= 0]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return bool((times == times[first][inverse]).all())


READERS = [Reader(lambda source: True, read, of_tables=True, last_resort=True)]
