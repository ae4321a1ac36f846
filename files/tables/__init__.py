"""One reader for tables of inputs, measurements and reference results."""

from plantwire.files.tables.matching import by_times, match_columns
from plantwire.files.tables.reading import read_table
from plantwire.files.tables.table import Table

__all__ = ["Table", "by_times", "match_columns", "read_table"]
