"""The names of months and weekdays, in English, German, French, Spanish, Italian and Dutch."""

import functools
from collections.abc import Sequence
from unicodedata import normalize

MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar marz/maerz/mrz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart/mrt april mei juni juli augustus september oktober november december",
)
WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunes martes miercoles jueves viernes sabado domingo",
    "lunedi martedi mercoledi giovedi venerdi sabato domenica",
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
)
# A run of letters.
WORD = r"[^\W\d_]+"


def unaccented(word: str) -> str:
    """Return a word in lower case, without its accents."""
    return normalize("NFD", word.casefold()).encode("ascii", "ignore").decode()


@functools.lru_cache(maxsize=1024)
def numbers_of(words: tuple[str, ...], languages: Sequence[str], shortest: int = 3) -> tuple[int, ...] | None:
    """Number `words` from 1, in the first of `languages` where each is a name, or at least its `shortest` start."""
    starts = [unaccented(word) for word in words]
    if min(map(len, starts)) < shortest:
        return None
    for language in languages:
        found = [_numbers_starting_with(start, language) for start in starts]
        if all(len(numbers) == 1 for numbers in found):
            return tuple(numbers[0] for numbers in found)
    return None


def _numbers_starting_with(start: str, language: str) -> list[int]:
    spellings = enumerate((name.split("/") for name in language.split()), 1)
    return [number for number, names in spellings if any(name.startswith(start) for name in names)]
