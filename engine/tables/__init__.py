"""One reader for tables of inputs, measurements and reference results."""

from plantwire.engine.tables.matching import by_times, match_columns
from plantwire.engine.tables.reading import read_table
from plantwire.engine.tables.table import Table

__all__ = ["Table", "by_times", "match_columns", "read_table"]
