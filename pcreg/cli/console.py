"""Results go to standard output, and messages to standard error."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

# File names and ids are never read as markup.
messages = Console(stderr=True, markup=False, highlight=False, emoji=False)


def say(message: str, style: str | None = None) -> None:
    messages.print(message, style=style, soft_wrap=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table whose first columns hold text, and the others numbers."""
    table = Table(box=None, pad_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if number < text_columns else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    # Wide enough that no figure is ever cut short to fit.
    Console(width=10_000, highlight=False).print(table)
