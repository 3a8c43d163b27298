"""Read time zones and offsets, and check that the stamps of several files follow one clock."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.times.clocks import DAY, HOUR, MINUTE, clock_name

# These give the hours ahead of UTC, for the abbreviations of Europe and North America.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])([01]?\d)(?::?([0-5]\d))?")
_UTC_IN_NAME = re.compile(r"(?i)(?:utc|gmt)( ?[-+]\d\d?(?::\d\d)?)?")
_LOCAL_IN_NAME = re.compile(r"\b(WET|CET|EET|EST|CST|MST|PST)\b")
# Every zone's offset changes on a quarter hour, so one lookup serves all the stamps within one.
_QUARTER_HOUR = 15 * MINUTE


class ClockSample(NamedTuple):
    """An instant in seconds since 1970, and the offset with which a file wrote it. Either is NaN if it is not known."""

    instant: float
    offset: float


def offset_of(text: str) -> float:
    """Return the seconds ahead of UTC that text such as +01:00, Z or CEST states, or NaN."""
    text = text.upper().strip(" ()")
    if match := _OFFSET.fullmatch(text):
        seconds = int(match[2]) * HOUR + int(match[3] or 0) * MINUTE
        return -seconds if match[1] == "-" else seconds
    return _ABBREVIATIONS.get(text, np.nan) * HOUR


def offset_in_name(name: str) -> float:
    """Return the offset that a column's name states, as `MTU (UTC)` does, or NaN."""
    match = _UTC_IN_NAME.search(name)
    if match is None:
        return np.nan
    return offset_of(match[1] or "Z")


def zone_named(name: str) -> datetime.tzinfo:
    """Return the zone that the option `timezone` names, such as "Europe/Berlin", "UTC" or "+01:00"."""
    if name.upper() in ("UTC", "Z") or _OFFSET.fullmatch(name):
        return datetime.timezone(datetime.timedelta(seconds=offset_of(name)))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone must be a name such as 'Europe/Berlin', 'UTC' or '+01:00', got {name!r}") from None


def check_name_fits(name: str, zone: datetime.tzinfo, instants: np.ndarray) -> None:
    """Refuse to take a column such as `MTU (CET/CEST)`, whose stamps have no offsets, to be in another zone."""
    match = _LOCAL_IN_NAME.search(name)
    if match is None:
        return
    abbreviation = match[1]
    # The abbreviation is that of standard time, which is the lesser of two offsets half a year apart.
    half_year_apart = np.nanmin(instants) + np.array([0, 183 * DAY])
    standard_offset = offsets_in(zone, half_year_apart).min()
    if standard_offset != offset_of(abbreviation):
        raise ValueError(
            f"{name} has no offsets by which to convert it; set timezone to a zone that uses {abbreviation}"
        )


def offsets_in(zone: datetime.tzinfo, instants: np.ndarray) -> np.ndarray:
    quarters, quarter_of_instant = np.unique(instants // _QUARTER_HOUR, return_inverse=True)
    offsets = np.array([_offset_at(zone, quarter * _QUARTER_HOUR) for quarter in quarters])
    return offsets[quarter_of_instant]


def midnight_in(zone: datetime.tzinfo, date: np.datetime64) -> float:
    """Return the instant at which a day starts."""
    return datetime.datetime.combine(date.astype(datetime.date), datetime.time(), zone).timestamp()


def day_has_hours(date: np.datetime64, hours: float, zone: datetime.tzinfo | None) -> bool:
    """Return whether a day has so many hours in this zone, or if the zone is None, in any."""
    zones = _all_zones() if zone is None else [zone]
    return any(midnight_in(own, date + 1) - midnight_in(own, date) == hours * HOUR for own in zones)


def check_one_clock(samples_by_owner: dict[str, Sequence[ClockSample]]) -> None:
    """Refuse stamps whose times of day may mean different hours. Each key is what the message calls their table."""
    samples = [sample for own in samples_by_owner.values() for sample in own]
    if len({_offset_name(sample.offset) for sample in samples}) <= 1:
        return
    zones = [] if np.isnan(samples).any() else _all_zones()
    for zone in zones:
        if all(_offset_at(zone, sample.instant) == sample.offset for sample in samples):
            return

    clauses = []
    for owner, own in samples_by_owner.items():
        names = dict.fromkeys(_offset_name(sample.offset) for sample in own)
        clauses.append(f"{owner} has stamps with {format_list(names, 3)}")
    raise ValueError(
        f"the same time of day may not be the same hour: {', but '.join(clauses)}. Set timezone to the zone whose days "
        "you mean, such as UTC or Europe/Berlin; stamps without an offset are taken to be in it"
    )


def _offset_name(offset: float) -> str:
    return "no offset" if np.isnan(offset) else ("-" if offset < 0 else "+") + clock_name(abs(offset))


def _offset_at(zone: datetime.tzinfo, instant: float) -> float:
    offset = datetime.datetime.fromtimestamp(instant, zone).utcoffset()
    assert offset is not None
    return offset.total_seconds()


@functools.cache
def _all_zones() -> list[datetime.tzinfo]:
    """Return the zones among which an unknown one is sought."""
    # Morocco moves its clocks for Ramadan, which would let a spring in UTC pass for the zone of a winter in CET.
    names = zoneinfo.available_timezones() - {"Africa/Casablanca", "Africa/El_Aaiun"}
    return [zoneinfo.ZoneInfo(name) for name in sorted(names)]
