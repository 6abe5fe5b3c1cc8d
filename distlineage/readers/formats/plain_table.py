"""Plain tables, whose content decides what their columns mean. Most trackers can write one."""

from distlineage.readers.reader import Reader
from distlineage.readers.tidy import tidy_rows

READERS = [
    Reader(
        lambda _: True,
        lambda sheet, _, options: tidy_rows(sheet, options),
        of_tables=True,
        last_resort=True,
    )
]
