"""Quality flags, by which a historian or a laboratory says that a value is not to be trusted."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import listing, warn_user
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Flags, Sheet
from plantwire.files.tables.vocabulary import QUALITY_NAMES, REMARK_WORDS, STATUS_NAMES, VALUE_NAMES, role_in, words

_GOOD = re.compile(r"good.*|ok(ay)?|valid|normal|pass(ed)?|approved|gut|gültig|bueno|bon|=|0|false|no", re.IGNORECASE)
_BAD_WORD = re.compile(
    r"bad|uncertain|invalid|questionable|suspect|doubtful|rejected|schlecht|ungültig|unsicher", re.IGNORECASE
)
# A flag for a bad value may have a reason appended, as in Bad_Stale and BadSensorFailure.
_BAD = re.compile(rf"(?i:{_BAD_WORD.pattern})(?![a-z]).*")
# These may be about the value or about the plant: after a pump's fault the flow is zero, and that value is right.
_TROUBLE = re.compile(
    r".*\b(err|fault|fail|calib|maint|time ?out|offline|stale|estimated|substituted|störung).*|[<>]=?", re.IGNORECASE
)
# In OPC Classic, 192 to 219 are good and what lies below is not. Other systems write 0 for good.
_OPC_GOOD = {str(code) for code in range(192, 220)}
_NO, _YES = frozenset({"0", "false", "no", "n"}), frozenset({"1", "true", "yes", "y"})
_MOST_CODES = 16
_BAD_ANSWERS = {"valid": _NO, "validity": _NO, "good": _NO, "isgood": _NO, "questionable": _YES}


def flags_of(column: Column, names: set[str]) -> Flags | None:
    """What the cells of a column of flags mean. None for any other column. `names` has those of all columns."""
    role = role_in(column.name, QUALITY_NAMES | STATUS_NAMES, None if column.is_text else names)
    if not column.is_text and (column.units or not role):
        return None
    counts = Counter(column.labels)
    labels = frozenset(counts) - {""}
    answers = frozenset(each for each in labels if each.lower() in _NO | _YES)
    if role in _BAD_ANSWERS and answers:
        return Flags(frozenset(each for each in answers if each.lower() in _BAD_ANSWERS[role]), labels - answers)
    if column.is_text:
        return _in_words(column, role, labels)
    # These are not flags: Q_c, which is a flow, and a quality index with many different values.
    is_quantity = len(labels) > _MOST_CODES or (role == "qc" and not re.search("QC|qc", column.name))
    if is_quantity or not all(each.lstrip("-").isdecimal() for each in labels - answers):
        return None
    if labels & _OPC_GOOD:
        bad = frozenset(each for each in labels if each.isdecimal() and int(each) < 192)
        return Flags(bad, labels - bad - _OPC_GOOD)
    # Beside named columns, a Status of 0 and 1 may be a pump's, and drive an input.
    if role in STATUS_NAMES and names.isdisjoint(VALUE_NAMES):
        return None
    return Flags(unclear=labels - {counts.most_common(1)[0][0]})


def flagged(sheet: Sheet, subjects: Mapping[Column, list[Column]], options: Options) -> dict[str, NDArray[np.bool_]]:
    """The rows that are flagged as bad, by the name of each column that has some. Other odd flags give a warning."""
    found: dict[str, NDArray[np.bool_]] = {}
    for is_bad in (True, False):
        for column, about in subjects.items():
            if not column.flags or not about:
                continue
            listed = {each for each in set(column.labels) if each.casefold() in options.gap_marks}
            flags = (column.flags.bad if is_bad else column.flags.unclear) - listed
            if not flags and not listed:
                continue
            labels = np.array(column.labels, object)
            rows = np.isin(labels, list(flags))
            if (new := rows & ~found.get(about[0].name, np.zeros_like(rows))).any():
                _report(sheet, column, about, np.flatnonzero(new), is_bad)
            if is_bad and (rows := rows | np.isin(labels, list(listed))).any():
                found |= {each.name: rows | found.get(each.name, False) for each in about}
    return found


def _in_words(column: Column, role: str | None, labels: frozenset[str]) -> Flags | None:
    bad, trouble = (frozenset(filter(pattern.fullmatch, labels)) for pattern in (_BAD, _TROUBLE))
    good = frozenset(filter(_GOOD.fullmatch, labels))
    if role in QUALITY_NAMES:
        # If every row has the same code, such as A for approved, that code marks no value as doubtful.
        return Flags(bad, labels - bad - good if len(set(column.labels)) > 1 else trouble - bad)
    if role:
        return Flags(bad, (labels - good if good else trouble) - bad) if bad or trouble or good else None
    plain = frozenset(filter(_BAD_WORD.fullmatch, labels))
    if REMARK_WORDS.intersection(words(column.name)):
        return Flags(unclear=plain) if plain else None
    # The column of a broken sensor may itself say Bad in most rows, or in all.
    if any(each[:1].isdigit() for each in labels) or set(column.labels) <= bad:
        return None
    return Flags(bad, trouble - bad) if plain or "<" in labels or (good and (bad or trouble)) else None


def _report(sheet: Sheet, column: Column, about: list[Column], rows: NDArray[np.intp], is_bad: bool) -> None:
    flag, names = column.labels[rows[0]], listing(repr(each.name) for each in about)
    found = f"{sheet.place(column, rows[0])}: the flag {flag!r}"
    count = f"({len(rows)} of {len(sheet.rows)} rows)"
    # A number or a truth value in missing= would blank that value in every column.
    is_word = column.is_text and flag.lower() not in _NO | _YES
    drop = f"missing=[{flag!r}]" if is_word else f"select={{{column.name!r}: ...}} with the good code"
    keep = f"columns={{{column.name!r}: None}}"
    if is_bad:
        warn_user(
            f"{found} marks {names} as bad, so such values are left out {count}. "
            f"Pass {drop} to confirm, or {keep} to use them"
        )
    else:
        warn_user(
            f"{found} may mark {names} as bad, but such values are used {count}. "
            f"Pass {keep} to confirm, or {drop} to leave them out"
        )
