"""Parses one label, such as 1959Q1 or 31 Mar 1959, into the parts of a date."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple


class DateParts(NamedTuple):
    """A date as one label gives it. `periods.py` settles what only the whole column can tell.

    Attributes:
        form: "Y", "Q", "M" or "D", or the mark of an ambiguous form. In 1959:1 and 1959-01 (":" and
            "-"), `part` is a quarter or a month. In 3/1/1959 and 3.1.1959 ("/" and "."), `part` and
            `day` may have to change places.
        year: The year as it is written.
        part: The quarter or the month.
        day: The day of the month.
        guessed_century: Whether the year was written with two digits.
    """

    form: str
    year: int
    part: int = 1
    day: int = 1
    guessed_century: bool = False


# English, German, French, Spanish and Italian, without accents. Any start of 3 letters will do.
_MONTHS = (
    "january januar janvier enero gennaio",
    "february februar fevrier febrero febbraio",
    "march marz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_PARTS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
} | {"i": 1, "ii": 2, "iii": 3, "iv": 4}
# A year of two digits falls in the hundred years from this one.
_FIRST_SHORT_YEAR = 1940

_PIECES = {
    "_": r"[\s\-:./_',]{0,3}",
    "YEAR": r"(?P<year>\d{4})",
    # Dynare counts undated samples from the year 1, and long simulations pass 9999.
    "ANYYEAR": r"(?P<year>\d{1,5})",
    "YY": r"(?P<year>\d{4}|\d\d)",
    "PART": r"(?P<part>\d\d?)",
    "NAME": r"(?P<part>[a-z]{3,10})",
    "DAY": r"(?P<day>\d\d?)",
    "Q": r"(?:q|t|k|qtr|quarter|quartal|trimestre)",
    "TIME": r"(?:[t ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?)?",
}
_FORMS = [
    (form, re.compile(re.sub(r"<([A-Z_]+)>", lambda piece: _PIECES[piece[1]], pattern)))
    for form, pattern in (
        ("D", r"<YEAR>[-/.]<PART>[-/.]<DAY><TIME>"),
        ("Q", r"<ANYYEAR><_><Q> ?0?(?P<part>[1-4])"),
        ("Q", r"<Q> ?(?P<part>[1-4])<_><YY>"),
        ("Q", r"(?P<part>[1-4])(?:st|nd|rd|th|\.)? ?<Q><_><YY>"),
        ("Q", r"<YEAR><_>(?P<part>[1-4])(?:st|nd|rd|th|\.)? ?<Q>"),
        ("Q", r"<YEAR><_>(?P<part>i{1,3}|iv)"),
        ("M", r"<ANYYEAR><_>m ?<PART>"),
        ("M", r"m<PART>[ \-/]<YEAR>"),
        ("M", r"<YEAR><_><NAME>"),
        ("M", r"<NAME><_><YY>"),
        ("M", r"<PART>[-/]<YEAR>"),
        (":", r"<YEAR> ?: ?<PART>"),
        ("-", r"<YEAR>[-/_]<PART>"),
        ("Y", r"<YEAR>(?:\.0| \[yr\d{4}\])?"),
        ("Y", r"<ANYYEAR>[ya]"),
        ("W", r"<YEAR>-?w<PART>"),
        (".", r"<PART>\. ?<DAY>\. ?<YY><TIME>"),
        ("/", r"<PART>[-/]<DAY>[-/]<YY><TIME>"),
        ("D", r"<DAY><_><NAME><_><YY><TIME>"),
        ("D", r"<NAME><_><DAY>,? <YEAR>"),
        ("D", r"<YEAR><_><NAME><_><DAY>"),
        ("D", r"\d{4}-\d\d-\d\d/<YEAR>-<PART>-<DAY>"),  # A week, as pandas writes it.
    )
]
_FOOTNOTE = re.compile(r" ?(?:\*+|\([a-z]\))$")
_DATE_WORDS = re.compile(
    r"(?:obs(?:ervation)?|sas|ref)?(?:dates?|datetime|time(?:line|period|stamp)?|periods?|periode"
    r"|periodo|years?|yr|quarters?|qtr|months?|week|day|datum|zeit(?:raum)?|jahr|quartal|monat"
    r"|annee|trimestre|mois|fecha|ano|anno|mes|yearq|yearquarter|yearmonth|yyyyq|yyyymm)"
)


@functools.lru_cache(maxsize=1024)
def parse_date(label: str) -> DateParts | None:
    """Parse a label as a date, or return None. The month and day may still be out of range.

    Example:
        >>> parse_date("1959 Q3")[:3], parse_date("31 Mar 1959")[:4], parse_date("Total")
        (('Q', 1959, 3), ('D', 1959, 3, 31), None)
    """
    if len(label) > 40:
        return None
    text = _FOOTNOTE.sub("", _plain(label))
    for form, pattern in _FORMS:
        if (match := pattern.fullmatch(text)) and (date := _date(form, match.groupdict())):
            return date
    return None


def names_dates(cell: object) -> bool:
    """Tell whether `cell` is a heading such as "date", "TIME_PERIOD" or "Jahr"."""
    return isinstance(cell, str) and bool(_DATE_WORDS.fullmatch(re.sub(r"[\W_]", "", _plain(cell))))


def _plain(text: str) -> str:
    """Put text in lower case, without accents and with plain hyphens and spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", re.sub("[\u2010-\u2015\u2212]", "-", text))
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(text.lower().split())


def _date(form: str, found: dict[str, str]) -> DateParts | None:
    written = found.get("part", "1")
    part = int(written) if written.isdigit() else _PARTS.get(written)
    if part is None:
        return None
    year, short = int(found["year"]), len(found["year"]) == 2 and form != "Y"
    if form == "W":
        try:
            return DateParts("D", *datetime.date.fromisocalendar(year, part, 7).timetuple()[:3])
        except ValueError:
            return None
    return DateParts(form, year, part, int(found.get("day", 1)), short)


def with_centuries(dates: list[DateParts]) -> list[DateParts]:
    """Put years of two digits between 1940 and 2039, unless the column counts years from 1."""
    if any(date.year < 1000 and not date.guessed_century for date in dates):
        return [date._replace(guessed_century=False) for date in dates]
    first = _FIRST_SHORT_YEAR
    return [
        date._replace(year=first + (date.year - first) % 100) if date.guessed_century else date
        for date in dates
    ]
