"""The words by which historians, loggers and laboratories say what a column is for."""

import functools
import re
import unicodedata
from collections.abc import Container


def _meanings(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, listed in spellings.items() for word in listed.split()}


def _set(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


# Each name is written as `squeezed` gives it.
VALUE_NAMES = _set(
    "value values val valuey varvalue tagvalue realvalue floatvalue intvalue numericvalue measuredvalue processvalue "
    "pv reading result resultvalue measurement avg average wert messwert ergebnis valor valeur valore waarde"
)
# A column that says which quantity a row holds.
TAG_NAMES = _set(
    "tag tagname tagid tagpath tagindex varname variable variablename parameter parametername param point pointname "
    "pointid pipoint datapoint signal signalname channel field metric analyte determinand attribute valueid "
    "messstelle messgrosse datenpunkt kanal parametro parametre"
)
# A word in the name of a column that says where, or in which experiment, a row was measured.
SERIES_WORDS = TAG_NAMES | _set(
    "digester reactor fermenter tank bottle vessel line train plant site station location well sensor device meter "
    "probe instrument series run experiment scenario treatment unit id name reaktor anlage flasche digestor"
)
REMARK_WORDS = _set(
    "note notes remark remarks comment comments annotation event operator analyst initials by user shift weather "
    "weekday replicate rep bemerkung bemerkungen kommentar notiz observaciones remarque"
)
UNIT_NAMES = _set("unit units uom engunit engunits engineeringunits unitofmeasure einheit unidad unite unita eenheid")
QUALITY_NAMES = _set(
    "quality qual qualitycode qualityflag qualitydetail dataquality opcquality dataintegrity qc qcflag flag "
    "flags qualifier statuscode validity valid good isgood questionable substituted qualitat gute calidad qualite"
)
STATUS_NAMES = _set("status state zustand estado etat")
# What a historian keeps beside each value for its own use.
BOOKKEEPING_NAMES = _set("id index record row no column unnamed timems millitm vvalue annotated table")

CLOCK_NAMES = _set("time clock zeit uhrzeit hora heure ora orario tijd tid czas godzina hour hhmm hhmmss")
CLOCK_WORDS = CLOCK_NAMES | _set("hh mm ss of day local utc")
DATE_PIECES = _meanings(
    year="year yr yyyy yy jahr ano annee anno jaar",
    month="month mon mo monat mes mois mese maand",
    day="day dd dy tag dia jour giorno dag",
    ordinal="doy dayofyear julianday jday yday",
    hour="hour hr hh stunde hora heure ora uur",
    minute="minute mi mn minuto minuut",
    second="second sec sekunde segundo seconde",
)

_TIME_WORDS = _set(
    "time t timestamp stamp datetime date elapsed runtime zeit datum uhrzeit zeitstempel laufzeit fecha tiempo temps "
    "tempo tijd"
)
_FILLING_WORDS = _set("and in of run running since start string local utc gmt")
_TIME_UNIT_WORDS = _meanings(
    ms="ms msec millis millisecond milliseconds",
    s="s sec secs second seconds sek sekunde sekunden segundos secondes",
    min="min mins minute minutes minuten minutos",
    h="h hr hrs hour hours std stunde stunden hora horas heure heures ore uur",
    d="d day days tag tage dia dias jour jours giorni dag dagen",
    week="wk wks week weeks woche wochen semanas semaines",
    month="months monate",
    year="yr yrs years jahre",
)
_COMPOUND = re.compile(r"(.{3,}?)((?:milli)?seconds|minutes|hours|days|sekunden|minuten|stunden?|(?<=s)tage?)")


@functools.lru_cache(maxsize=2**14)
def words(name: str) -> tuple[str, ...]:
    """The words of `ElapsedHours`, `time.h` or `Año 2`, without capitals, accents and digits."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name[:200]))
    return tuple(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def squeezed(name: str) -> str:
    """One spelling for `Tag Name`, `tag_name` and `TagName`."""
    return "".join(words(name))


def role_in(name: str, roles: frozenset[str], others: Container[str] | None = None) -> str | None:
    """The word of `roles` that is the whole name, or is at one end of it as in `Q_flag`.

    Where `others` has the squeezed names of the columns, the rest of the name must be one of them.
    """
    found = words(re.sub(r"[\[(].*", "", name))
    for cut in range(len(found)):
        for role, rest in (("".join(found[cut:]), "".join(found[:cut])), ("".join(found[:cut]), "".join(found[cut:]))):
            if role in roles and (not rest or others is None or rest in others or f"{rest}value" in others):
                return role
    return None


def time_units_in(name: str) -> set[str]:
    """The units of time that a name holds, as `time.h` and `Elapsed hours` do. A lone letter counts only at the end."""
    found = words(name)
    # The capital in `Reactor D` is a label, but not in `TIME_D`.
    ends_in_unit = len(found) > 1 and (name.rstrip(" )]")[-1:].islower() or found[-2] in _TIME_WORDS)
    kept = [word for word in found if len(word) > 1] + list(found[-1:]) * ends_in_unit
    endings = [match[2] for word in kept if word not in _TIME_UNIT_WORDS and (match := _COMPOUND.fullmatch(word))]
    return {_TIME_UNIT_WORDS[word] for word in kept + endings if word in _TIME_UNIT_WORDS}


def speaks_of_time(name: str) -> bool:
    """Whether a name says time and nothing else, as `time.d`, `Elapsed hours` and `Date and time` do.

    `T` and `t.h` do not: they may be a temperature, and the level of a tank.
    """
    found = set(words(name))
    return bool(found & (_TIME_WORDS - {"t"})) and not found.difference(_TIME_WORDS, _FILLING_WORDS, _TIME_UNIT_WORDS)
