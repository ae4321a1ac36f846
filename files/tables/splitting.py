"""Files whose series each have their own times: a historian's long format, or a time column for each variable."""

import itertools
import re
from dataclasses import replace

from plantwire.blocks.errors import InputError, warn_user
from plantwire.files.tables import dates
from plantwire.files.tables.cells import TIME_NAMES, relaxed, split_heading
from plantwire.files.tables.labels import Labels, series_labels
from plantwire.files.tables.numbers import marks_shown
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.time_columns import is_clock, may_be_time, time_columns, time_unit
from plantwire.files.tables.times import stated_day_first
from plantwire.files.tables.vocabulary import (
    BOOKKEEPING_NAMES,
    TAG_NAMES,
    VALUE_NAMES,
    speaks_of_time,
    squeezed,
    words,
)

# WinCC logs the stops of its runtime, and the count of its rows, under tags of this form.
_SYSTEM_TAG = re.compile(r"\$RT_\w+\$")


def split(sheet: Sheet, options: Options) -> list[Sheet]:
    """A sheet for each set of columns that share their times. Most files have one."""
    if not options.tags and not sheet.provenance and (parts := _by_time_columns(sheet, options)):
        return parts
    tag = sheet.find(options.tags, "tags") if options.tags else _tag_column(sheet, options)
    return _by_tags(sheet, tag, options) if tag else [sheet]


def with_shared_spelling(parts: list[Sheet], options: Options) -> tuple[Options, list[Sheet]]:
    """Find the decimal mark and the order of day and month from all parts together, since one may be ambiguous."""
    columns = [(part, each) for part in parts for each in part.columns if isinstance(each.cells, list)]
    dated = [(part, each) for part, each in columns if each.is_time and dates.is_date(each.first)]
    if dated and stated_day_first(dated[0][1], options) is None:
        # A day's spelling is in the first few characters, so one cell for each beginning is enough.
        days = {str(cell)[:12]: (part, each, i) for part, each in dated for i, cell in enumerate(each.cells)}
        found = list(days.values())
        cells = [column.cells[index] for _, column, index in found]
        options = replace(options, dayfirst=dates.is_day_first(cells, lambda k: found[k][0].place(*found[k][1:])))
    texts = {cell for _, each in columns if not each.is_text for cell in each.cells[:200] if isinstance(cell, str)}
    shown = "".join(marks_shown(texts) | {mark for part in parts for mark in part.decimal or ""})
    return options, [replace(part, decimal=shown) for part in parts]


def headings_of_lone_tag(sheet: Sheet, parts: list[Sheet]) -> dict[str, str]:
    """For a file with only one tag, a map from the values' heading to the tag, so that either name finds them."""
    if len(parts) > 1 or not parts[0].is_part:
        return {}
    names = {each.heading: each.name for each in parts[0].columns}
    return {
        each.name: names[each.heading]
        for each in sheet.columns
        if each.heading in names and each.name not in names.values()
    }


def _tag_column(sheet: Sheet, options: Options) -> Column | None:
    """The column that says which quantity each row holds, in a file whose values are headed `Value` or the like."""
    if not any(map(_holds_any_quantity, sheet.columns)):
        return None
    named = [
        each
        for each in sheet.columns
        if squeezed(each.name) in TAG_NAMES and (each.is_text or squeezed(each.name).endswith(("id", "index")))
    ]
    if named:
        return min(named, key=lambda each: not each.is_text)
    time = time_columns(sheet, options)
    for column in sheet.columns:
        may_be_tags = column.is_text and not _holds_any_quantity(column) and column not in time
        if may_be_tags and (labels := series_labels(column)):
            repeats = len(set(zip(*(each.labels for each in time), strict=True))) < len(sheet.rows)
            if labels.take_turns or (repeats and 2 * len(labels.names) <= len(sheet.rows)):
                return column
    return None


def _holds_any_quantity(column: Column) -> bool:
    return squeezed(column.name) in VALUE_NAMES and "." not in column.name


def _by_tags(sheet: Sheet, tag: Column, options: Options) -> list[Sheet]:
    rest = replace(sheet.replacing({tag: None}), is_part=True)
    time = time_columns(rest, options)
    others = [each for each in rest.columns if each not in time and not each.qualifies]
    changes: dict[Column, Column | None] = {each: replace(each, is_time=True) for each in time}
    changes |= {each: None for each in others if squeezed(each.name) in BOOKKEEPING_NAMES or each.first == ""}
    others = [each for each in others if each not in changes]
    data = [each for each in others if not (each.is_text or dates.is_date(each.first))]
    if not any(map(_holds_any_quantity, data)):
        # The states of valves and motors may fill most of the rows.
        data += [each for each in others if each.is_text and _holds_any_quantity(each)][:1]
    if not data:
        raise InputError(f"{sheet.origin} has no column of values beside {tag.name!r} and the time")
    rest = rest.replacing(changes)
    positions = [rest.columns.index(each) for each in data]
    labels, parts = Labels.of(tag), []
    for name, indices in zip(labels.names, labels.rows(), strict=True):
        if not name:
            warn_user(f"{sheet.place(tag, indices[0])}: rows with no tag are left out, {len(indices)} in all")
        elif not _SYSTEM_TAG.fullmatch(name):
            part = rest.taking(indices)
            values = [part.columns[i] for i in positions]
            parts.append(_named_by_tag(part, values, name, squeezed(tag.name) in TAG_NAMES))
    if not parts:
        raise InputError(f"{sheet.origin}: no row has a tag in the column {tag.name!r}")
    return parts


def _named_by_tag(part: Sheet, data: list[Column], tag: str, is_quantity: bool) -> Sheet:
    """The column `Value` takes the name of the tag. Another, such as `Q`, becomes `tag.Q`."""
    name, unit = split_heading(tag)
    used = [each for each in data if each.first != ""] or data[:1]
    main = [each for each in used if _holds_any_quantity(each) or (is_quantity and len(used) == 1)]
    changes: dict[Column, Column | None] = dict.fromkeys(data)
    changes |= {each: replace(each, name=f"{name}.{each.name}") for each in used}
    changes |= {each: replace(each, name=name, units=(*each.units, unit) if unit else each.units) for each in main[:1]}
    return part.replacing(changes)


def _by_time_columns(sheet: Sheet, options: Options) -> list[Sheet]:
    """Cut the sheet at each time column, if it has several that are headed alike and have values between them."""
    columns = _with_names_on_values(sheet.columns)
    for ordered in (columns, columns[::-1]):
        following = [*ordered[1:], ordered[-1]]
        stems = [_time_stem(each, beside) for each, beside in zip(ordered, following, strict=True)]
        # A column named t that directly follows a time column is a temperature.
        stems = [None if stem == "t" and before else stem for before, stem in zip([None, *stems], stems, strict=False)]
        runs = [list(run) for _, run in itertools.groupby(range(len(stems)), key=lambda i: stems[i] is None)]
        heads = [run for run in runs if stems[run[0]] is not None]
        starts = [run[0] for run in heads if [stems[i] for i in run] == [stems[i] for i in heads[0]]]
        before = ordered[: starts[0]] if starts else []
        is_led = all(each.is_text or squeezed(each.name) in BOOKKEEPING_NAMES | {""} for each in before)
        if len(starts) < 2 or not is_led or starts[-1] + len(heads[0]) == len(ordered):
            continue
        if options.time and not replace(sheet, columns=[ordered[i] for run in heads for i in run]).has(options.time):
            return []
        parts = []
        for start, stop in itertools.pairwise([*starts, len(ordered)]):
            group = [replace(ordered[start], is_time=True), *map(_without_value_word, ordered[start + 1 : stop])]
            parts.append(replace(sheet, columns=group if ordered is columns else group[::-1], is_part=True))
        return parts if ordered is columns else parts[::-1]
    return []


def _with_names_on_values(columns: list[Column]) -> list[Column]:
    """A historian's add-in for spreadsheets puts each tag above its dates, and nothing above its values."""
    pairs = list(zip(columns[::2], columns[1::2], strict=False))
    if 2 * len(pairs) < len(columns) or not all(dates.is_date(a.first) and not b.heading for a, b in pairs):
        return columns
    return [
        each for a, b in pairs for each in (replace(a, heading="", name="Date", units=()), replace(a, cells=b.cells))
    ]


def _time_stem(column: Column, beside: Column) -> str | None:
    """What a time column is called without its number and its variable: `time` for `Time.1` and `Q time`. Else None."""
    name = split_heading(column.name)[0]
    own = words(name)
    stem = " ".join([word for word in own if word not in words(beside.name)] or own)
    is_path = "." in name.rstrip(".0123456789")
    if dates.is_date(column.first) or is_clock(column):
        # `Flow time` and `Gas time` are the times of two series. `Date sampled` and `Date analysed` may be of one
        # sample.
        return "time of" if not speaks_of_time(stem) and {"time", "timestamp", "ts", "zeit"} & set(own) else stem
    if column.is_text or is_path or (column.units and not any(map(time_unit, column.units))):
        return None
    # T1 and T2 are temperatures, and `Day 1` and `Day 2` are results, so none of them is a time column.
    if stem == "t":
        return stem if name.startswith("t") else None
    if relaxed(re.sub(r"\.\d+$", "", name)) in TIME_NAMES or speaks_of_time(stem):
        return stem
    return "time of" if may_be_time(column) else None


def _without_value_word(column: Column) -> Column:
    """The column without the ending that WinCC adds to a trend's name, as in `FT101 ValueY`."""
    return replace(column, name=re.sub(r"(?i)(?<=.)[ ._]value ?y?$", "", column.name))
