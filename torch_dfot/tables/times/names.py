"""The names of months and weekdays, in English, German, French, Spanish, Italian and Dutch."""

import functools
from collections.abc import Sequence
from unicodedata import normalize

# Each string lists one language's names in order, without accents. A slash separates the spellings of one name.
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
# This matches a run of letters.
WORD = r"[^\W\d_]+"


def unaccented(word: str) -> str:
    """Return a word in lower case, without its accents."""
    return normalize("NFD", word.casefold()).encode("ascii", "ignore").decode()


@functools.lru_cache(maxsize=1024)
def calendar_numbers(
    words: tuple[str, ...], languages: Sequence[str], fewest_letters: int = 3
) -> tuple[int, ...] | None:
    """Return the number, from 1, of the month or the weekday that each word names, whole or by its first letters.

    `languages` is `MONTHS` or `WEEKDAYS`. The first is taken in which each word starts exactly one name. The result is
    None if there is none, or if a word is too short.
    """
    prefixes = [unaccented(word) for word in words]
    if min(map(len, prefixes)) < fewest_letters:
        return None
    for language in languages:
        numbers_by_word = [_numbers_starting_with(prefix, language) for prefix in prefixes]
        if all(len(numbers) == 1 for numbers in numbers_by_word):
            return tuple(numbers[0] for numbers in numbers_by_word)
    return None


def _numbers_starting_with(prefix: str, language: str) -> list[int]:
    """Return the numbers of a language's names that start with this prefix, in any of their spellings."""
    numbers = []
    for number, name in enumerate(language.split(), 1):
        if any(spelling.startswith(prefix) for spelling in name.split("/")):
            numbers.append(number)
    return numbers
