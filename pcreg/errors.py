"""How pcreg refuses, and how it warns."""

from collections.abc import Collection, Sequence


class InputError(ValueError):
    """A call or a file that cannot be used. The message names the cause; the command line exits with 2."""


class PcregWarning(UserWarning):
    """Part of a job failed or rests on an assumption, and the rest went ahead."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def listed(names: Sequence[str], most: int = 3) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
