"""Read a table from a file or a DataFrame."""

import os
from typing import Any

from plantwire.engine.tables.table import Table


def read_table(source: Any, *, hold: bool = False) -> Table:
    """Read a table from a path or a DataFrame."""
    import pandas as pd

    if isinstance(source, Table):
        return source
    is_path = isinstance(source, str | os.PathLike)
    frame = pd.read_csv(source, float_precision="round_trip") if is_path else source
    if "time" not in frame:
        frame = frame.rename_axis("time").reset_index()
    columns = {name: frame[name].to_numpy() for name in frame if name != "time"}
    return Table(frame["time"].to_numpy(), None, columns, hold=hold, origin=str(source) if is_path else "the DataFrame")
