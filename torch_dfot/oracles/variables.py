"""Read which of a problem's variables a user means."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from torch_dfot.runtime.wording import format_list

Variables: TypeAlias = Iterable[str | int] | slice


def positions_in(variables: Variables, names: Sequence[str] | None, count: int) -> list[int]:
    """Return the positions of the variables that a user gave by name, by position, as a slice or as a mask.

    The problem has `count` variables, which are called `names` if they have any. A negative position counts from the
    end. An unknown or repeated variable raises `ValueError`.
    """
    if isinstance(variables, slice):
        return list(range(count)[variables])
    if isinstance(variables, str) or not isinstance(variables, Iterable):
        raise ValueError(f"variables must be a list of names or positions, a slice or a mask, got {variables!r}")

    entries = [entry.tolist() if hasattr(entry, "tolist") else entry for entry in variables]
    is_mask = len(entries) > 0 and all(isinstance(entry, bool) for entry in entries)
    if is_mask:
        if len(entries) != count:
            raise ValueError(f"a mask of variables must have {count} entries, got {len(entries)}")
        return [position for position, is_given in enumerate(entries) if is_given]

    position_of_name = {name: position for position, name in enumerate(names or ())}
    positions = []
    unknown = []
    for entry in entries:
        if isinstance(entry, int) and -count <= entry < count:
            positions.append(entry % count)
        elif str(entry) in position_of_name:
            positions.append(position_of_name[str(entry)])
        else:
            unknown.append(entry)

    if unknown:
        allowed = f"positions below {count}"
        if position_of_name:
            allowed = f"names such as {format_list(map(repr, position_of_name), 5)}, or {allowed}"
        raise ValueError(f"variables must be {allowed}, got {format_list(map(repr, unknown), 5)}")
    for position, times in Counter(positions).items():
        if times > 1:
            raise ValueError(f"variables must not repeat, got {entries[positions.index(position)]!r} more than once")
    return positions
