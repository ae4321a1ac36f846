"""Which column of a table belongs to which variable of a model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from plantwire.blocks.errors import InputError, listing, suggest, warn_user
from plantwire.files.tables.cells import relaxed
from plantwire.files.tables.table import Table, series


def match_columns(table: Table, paths: Iterable[str], published: Mapping[str, str] | None = None) -> dict[str, str]:
    """The column for each path that has one: the path equals the column's name, or ends with a dot and that name.

    Exact spelling wins. Other columns take a path that is still free, ignoring case and spaces. A column of numbers
    that is left over gives a warning, and a table that matches nothing is an error. `published` leads from a
    variable's other names to its path, so that they do not compete for a column.
    """
    paths = list(paths)
    matched: dict[str, str] = {}
    left = [*table.columns, *table.unreadable]
    for spelling in (str, relaxed):
        found = _matches(table.origin, left, [path for path in paths if path not in matched], spelling, published or {})
        matched |= found
        left = [name for name in left if name not in found.values()]
    for name in matched.values():
        table.unit(name)
    free = [path for path in paths if path not in matched]
    spare = [name for name in left if name in table.columns]
    hints = "".join(
        f" For {name!r}:{hint.replace('Did', 'did', 1)}" for name in spare[:8] if (hint := suggest(name, free))
    )
    if not matched:
        known = f"The names to match are {listing(paths)}." if paths else "The model has nothing for a table to drive."
        raise InputError(
            f"{table.origin}: no column matches. It has {listing(map(repr, left)) or 'only time'}.{hints} {known} "
            "Rename the columns, or pass columns={column: name} to read_table"
        )
    if spare:
        subject = "the column {} matches nothing and is" if len(spare) == 1 else "the columns {} match nothing and are"
        warn_user(f"{table.origin}: {subject.format(listing(map(repr, spare)))} not used.{hints}")
    return {path: matched[path] for path in paths if path in matched}


def by_times(table: Table, columns: Mapping[str, str]) -> list[tuple[Table, dict[str, str]]]:
    """The matches of `match_columns` in groups, each with a table that has only the times of its columns."""
    groups: dict[Table, dict[str, str]] = defaultdict(dict)
    for path, name in columns.items():
        groups[series(table, name)][path] = name
    return list(groups.items())


def _matches(
    origin: str, names: list[str], paths: list[str], spelling: Callable[[str], str], published: Mapping[str, str]
) -> dict[str, str]:
    endings = defaultdict(list)
    for path in paths:
        parts = spelling(path).split(".")
        for first in range(len(parts)):
            endings[".".join(parts[first:])].append(path)
    found: dict[str, str] = {}
    for name in names:
        # An exact match of the whole path wins. Otherwise a top-level input could not be told from inner ones of its
        # name.
        candidates = endings.get(spelling(name), [])
        candidates = [path for path in candidates if spelling(path) == spelling(name)] or candidates
        candidates = _distinct(candidates, published)
        if len(candidates) > 1:
            raise InputError(
                f"{origin}: the column {name!r} matches {listing(candidates)}. Head it with one whole path, or pass "
                f"columns={{{name!r}: {candidates[0]!r}}} to read_table"
            )
        for path in candidates:
            if found.setdefault(path, name) != name:
                raise InputError(f"{origin}: the columns {found[path]!r} and {name!r} both match {path}. Keep one")
    return found


def _distinct(paths: list[str], published: Mapping[str, str]) -> list[str]:
    """One name for each variable, and those with the fewest dots first."""
    names: dict[str, str] = {}
    for path in sorted(paths, key=lambda each: each.count(".")):
        names.setdefault(published.get(path, path), path)
    return list(names.values())
