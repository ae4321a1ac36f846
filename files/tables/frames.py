"""DataFrames and Parquet files, whose columns have types of their own."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.files.tables.cells import BLANKS, TIME_NAMES, relaxed
from plantwire.files.tables.decoding import MOST_BYTES, check_cells, check_expansion
from plantwire.files.tables.sheet import Column, Sheet, check_format

# The key of our entry in a Parquet file's metadata.
METADATA_KEY = b"plantwire"
# Our Parquet files carry a checksum, the seal: the SHA-256 of all their other bytes, between these marks. Either mark
# is enough to find it, so a damaged seal is still noticed.
SEAL_MARKS = (b"<plantwire-sha256>", b"</plantwire-sha256>")


def read_frame(frame: Any, origin: str = "the DataFrame") -> Sheet:
    """The columns of a DataFrame, and its index unless that only counts the rows. A second level of names is units."""
    import pandas as pd

    units = frame.attrs.get("units")
    units = units if isinstance(units, Mapping) else {}
    columns = [_column(label, series, units) for label, series in frame.items()]
    index = frame.index
    if any(name is not None for name in index.names):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        columns[:0] = [_column(level.name or "", level.to_series(), units) for level in levels]
    elif index.nlevels == 1 and not (isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)):
        names = {relaxed(column.name) for column in columns if column.name != "T"}
        if "time" not in names and (index.dtype.kind in "mM" or names.isdisjoint(TIME_NAMES)):
            columns.insert(0, _column("time", index.to_series(), units))
    return Sheet(origin, columns, np.arange(1, len(frame) + 1, dtype=np.int64))


def read_parquet(data: bytes, origin: str) -> Sheet:
    """The columns of a Parquet file, with their units and provenance if plantwire wrote it."""
    import pyarrow as pa
    import pyarrow.parquet

    try:
        _check_seal(data)
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        about = file.metadata
        check_cells(about.num_rows, about.num_columns, origin)
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_expansion(MOST_BYTES, unpacked, origin)
        ours = json.loads((about.metadata or {}).get(METADATA_KEY, '{"format": 1}'))
        check_format(ours["format"], origin)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{origin} is a damaged or incomplete Parquet file ({error})") from error
    if "units" in ours:
        frame.attrs["units"] = ours["units"]
    return replace(read_frame(frame, origin), provenance=ours.get("provenance", {}))


def _check_seal(data: bytes) -> None:
    opening, closing = SEAL_MARKS
    length = len(opening) + 2 * hashlib.sha256().digest_size + len(closing)
    end = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    seal = data[max(end - length, 0) : max(end, 0)]
    # If the footer's length is damaged, the seal is not found, but then reading the footer fails too.
    if seal.startswith(opening) or seal.endswith(closing):
        digest = hashlib.sha256(memoryview(data)[: end - length])
        digest.update(data[end:])
        if seal != opening + digest.hexdigest().encode() + closing:
            raise ValueError("its checksum does not match")


def _column(label: object, series: Any, units: Mapping[str, object]) -> Column:
    heading, below = map(str, label if isinstance(label, tuple) and len(label) == 2 else (label, ""))
    zoned = getattr(series.dtype, "tz", None) is not None
    if zoned:
        cells = series.dt.tz_convert(None).to_numpy()
    elif series.dtype.kind in "mM":
        cells = series.to_numpy()
    elif series.dtype.kind in "fiub":
        cells = series.to_numpy(np.float64, na_value=np.nan)
    else:
        pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
        cells = ["" if gap else cell.strip(BLANKS) if isinstance(cell, str) else cell for cell, gap in pairs]
    if heading in units:
        return Column(heading, heading, (str(units[heading]),) if units[heading] else (), cells, zoned)
    return replace(Column.headed(heading, cells, "" if below.startswith("Unnamed:") else below), zoned=zoned)
