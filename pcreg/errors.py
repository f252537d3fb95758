"""How pcreg refuses, and how it warns."""

from collections.abc import Collection, Iterable, Sequence


class InputError(ValueError):
    """A call or a file that cannot be used. The message names the cause; the command line exits with 2."""


class PcregWarning(UserWarning):
    """Part of a job failed or rests on an assumption, and the rest went ahead."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def checked_classes(classes: object) -> tuple[int, ...] | None:
    """LAS classes, from a number, several, or text such as "2,6"."""
    if classes is None:
        return None
    given = classes if isinstance(classes, Iterable) and not isinstance(classes, str) else [classes]
    words = " ".join(map(str, given)).replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 4 and int(word) < 256 for word in words):
        raise InputError(f"classes must be numbers from 0 to 255, such as 2,6; got {classes!r}")
    return tuple(sorted({int(word) for word in words}))


def listed(names: Sequence[str], most: int = 3) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
