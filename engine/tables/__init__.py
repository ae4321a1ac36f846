"""One reader for tables of inputs, measurements and reference results."""

from plantwire.engine.tables.matching import match_columns
from plantwire.engine.tables.reading import read_table
from plantwire.engine.tables.table import Table

__all__ = ["Table", "match_columns", "read_table"]
