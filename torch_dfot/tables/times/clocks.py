"""Read and write times of day, ranges of them, the numbers of periods, and durations. Times are in seconds."""

import re

import numpy as np

MINUTE = 60
HOUR = 3600
DAY = 86_400

# This finds a time of day within a longer text. It serves both Python's `re` and Arrow's RE2.
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
# This splits a time of day into its hours, minutes and seconds, and the "a" or "p" of a 12-hour clock.
_CLOCK_FIELDS = re.compile(r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?|uhr)?")
# These may stand before a time of day, and add so many days to it. Python and pandas write a duration with its days,
# and spreadsheets put a time of day on their first date.
_WHOLE_DAYS = {"0 days": 0, "1 days": 1, "1 day,": 1, "1899-12-30": 0, "1899-12-31": 0, "1900-01-01": 1}
_NAMED_CLOCKS = {"midnight": 0.0, "noon": 12.0 * HOUR}
_RANGE_SIGN = re.compile(r" ?[-–—] ?| to | bis ")
# Publishers mark the hour that comes twice in autumn as 3A and 3B, 2X or 2*.
_PERIOD = re.compile(r"\D*(\d{1,3})(?:[.,]0+)? ?[abx*]?(?: ?- ?\d{1,3})?")
# A spreadsheet keeps a time as a fraction of a day. At four decimals, that is off by up to so many seconds.
_ROUNDING_SECONDS = 5


def clock_of(text: str) -> float | None:
    """Read a time such as 13:00, 1 PM or 24:00 as seconds from midnight. Return None for any other text."""
    text = _simplified(text)
    if text in _NAMED_CLOCKS:
        return _NAMED_CLOCKS[text]
    prefix = next(filter(text.startswith, _WHOLE_DAYS), "")
    if prefix:
        text = text.removeprefix(prefix).strip() or "0:00"
    with_colon = re.sub(r"(?<=\d)h(?=\d\d$)", ":", text)  # 13h30 is 13:30.
    match = _CLOCK_FIELDS.fullmatch(with_colon)
    if match is None or text.isdecimal():
        return None

    hours, minutes, seconds, half_of_day = match.groups(default="0")
    hour = int(hours)
    if half_of_day in ("a", "p") and hour <= 12:
        hour = hour % 12 + (12 if half_of_day == "p" else 0)
    total = _WHOLE_DAYS.get(prefix, 0) * DAY + hour * HOUR + int(minutes) * MINUTE + float(seconds.replace(",", "."))
    return total if total <= DAY and int(minutes) < 60 else None


def _simplified(text: str) -> str:
    return " ".join(text.casefold().split())


def start_of(text: str) -> float | None:
    """Read a time of day, or the start of a range such as 23:00 - 00:00 or 11-12 PM. Return None for any other text."""
    limits = _RANGE_SIGN.split(_simplified(text))
    if len(limits) != 2:
        return clock_of(text)
    first, last = limits
    end = clock_of(last)
    if end is None:
        return None

    start = clock_of(f"{first}:00" if first.isdecimal() else first)
    # If only the end says AM or PM, the start is its latest reading that does not come after the end.
    if start is not None and "m" in last and "m" not in first:
        length = (end - start) % (DAY / 2)
        return (end - length) % DAY
    return start


def period_of(text: str) -> int | None:
    """Read the number of a period, from a label such as 7, HE07, Hour 3A or 6-7."""
    match = _PERIOD.fullmatch(_simplified(text))
    return int(match[1]) if match else None


def clock_name(seconds: float) -> str:
    """Write a time as HH:MM, with the seconds if it has any."""
    minutes, rest = divmod(int(seconds), MINUTE)
    name = f"{minutes // 60:02}:{minutes % 60:02}"
    return f"{name}:{rest:02}" if rest else name


def rounded_to_minutes(clocks: np.ndarray) -> np.ndarray:
    """Move times to whole minutes, if some are on one and the others miss it only by a spreadsheet's rounding."""
    nearest = np.round(clocks / MINUTE) * MINUTE
    errors = np.abs(clocks - nearest)
    if not (errors == 0).any() or (errors > _ROUNDING_SECONDS).any():
        return clocks
    # Where no stamp is at midnight, 23:59:59 is a way to write the end of a day.
    only_ends_of_days_miss = (nearest[errors > 0] == DAY).all()
    has_midnight = (clocks == 0).any()
    if only_ends_of_days_miss and not has_midnight:
        return clocks
    return nearest


def duration_of(text: str) -> int | None:
    """Read a length of time such as 1h or 15min as seconds. Return None for any other text."""
    match = re.fullmatch(r"([1-9]\d*)? ?(min|minutes?|h|hours?|hourly|d|days?|daily)", text.casefold())
    if match is None:
        return None
    count, unit = match.groups(default="1")
    seconds_by_initial = {"m": MINUTE, "h": HOUR, "d": DAY}
    return int(count) * seconds_by_initial[unit[0]]


def duration_name(seconds: float) -> str:
    """Write a length of time as `duration_of` reads it."""
    return f"{seconds / MINUTE:g}min" if seconds % HOUR else f"{seconds / HOUR:g}h"
