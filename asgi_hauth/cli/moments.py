"""Dates and times as people and spreadsheets write them. What could mean two moments is refused.

General date parsers fill in what is missing and pick an order, which here would change how long access lasts.
"""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

from ..errors import shown

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])
} | {"sept": 9}

_MOMENT = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\ )?
    (?: (?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)
      | (?P<first>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.\ ]\ ?
        (?P<second>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\ ]\ ?
        (?P<third>\d{1,4})\.? )
    (?: (?:t|,?\ |\ at\ )(?P<hour>\d{1,2}):(?P<minute>\d\d)
        (?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?(?:\ ?(?P<half>[ap])\.?m\.?)? )?
    \ ?(?P<utc>z|utc|gmt)?
    (?(hour)(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?)""",
    re.VERBOSE | re.ASCII,
)


class Ambiguous(ValueError):
    """Text that could mean more than one moment."""

    def __init__(self, doubt: str, option: str) -> None:
        super().__init__(f"{doubt} Pass {option}.")
        self.doubt = doubt


@dataclass(frozen=True)
class Calendar:
    """How to read what the text itself leaves open."""

    order: str | None = None
    zone: tzinfo | None = None

    def read(self, text: str) -> datetime:
        """A date alone is the start of that day, the reading that gives the least access."""
        parts = _MOMENT.fullmatch(" ".join(text.lower().split()))
        if parts is None:
            advice = "Format the column as dates" if re.fullmatch(r"[\d.,]+", text) else "Write it"
            raise ValueError(
                f"{shown(text)} is not a date that we can read. {advice} like 2030-03-01 18:00 UTC."
            )
        try:
            days, clock, zone = self._days(parts), _clock(parts), _zone(parts) or self.zone
        except ValueError:
            days = {}
        if not days:
            order = f" in the order {self.order}" if self.order else ""
            raise ValueError(f"{shown(text)} is not a real date and time{order}.")
        if len(set(days.values())) > 1:
            readings = " or ".join(map(str, sorted(set(days.values()))))
            raise Ambiguous(f"{shown(text)} could be {readings}.", f"--date-order {' or '.join(days)}")
        if zone is None:
            raise Ambiguous(f"{shown(text)} has no time zone.", "--timezone, such as UTC or Europe/Berlin")
        moment = datetime.combine(min(days.values()), clock, zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(
                f"{shown(text)} is skipped or repeated when the clocks change in {zone}. "
                "Write it with a time and an offset, such as +01:00."
            )
        return moment

    def _days(self, parts: re.Match[str]) -> dict[str, date]:
        """The real dates that the text can be, by the order that gives each."""
        fields = (
            parts.group("year", "month", "day") if parts["year"] else parts.group("first", "second", "third")
        )
        first, second, third = fields
        if len(first) == 4 and first.isdigit():
            orders: tuple[str, ...] = ("ymd",)
        elif first in _MONTHS:
            orders = ("mdy",)
        elif second in _MONTHS:
            orders = ("ymd",) if self.order == "ymd" and len(third) < 4 else ("dmy",)
        else:
            orders = (self.order,) if self.order else DATE_ORDERS
        days = {}
        for order in orders:
            year, month, day = (fields[order.index(letter)] for letter in "ymd")
            if len(year) in (2, 4) and len(day) <= 2:
                try:
                    century = 2000 if len(year) == 2 else 0
                    days[order] = date(century + int(year), _MONTHS.get(month) or int(month), int(day))
                except ValueError:
                    continue
        return days


def _clock(parts: re.Match[str]) -> time:
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("no such hour")
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    microseconds = int((parts["fraction"] or "").ljust(6, "0")[:6])
    return time(hour, int(parts["minute"] or 0), int(parts["seconds"] or 0), microseconds)


def _zone(parts: re.Match[str]) -> tzinfo | None:
    if parts["sign"]:
        offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
        return timezone(-offset if parts["sign"] == "-" else offset)
    return UTC if parts["utc"] else None
