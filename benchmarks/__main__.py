"""Run the benchmarks, print their tables as Markdown, and save them with the plots."""

import argparse
import json
import warnings
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any

# A benchmark is a module or a package of this folder with a `run`.
NAMES = sorted(
    path.parent.name if path.stem == "__init__" else path.stem
    for pattern in ("[a-z]*.py", "*/__init__.py")
    for path in Path(__file__).parent.glob(pattern)
    if "\ndef run(" in path.read_text()
)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def as_markdown(rows: list[dict[str, Any]]) -> str:
    """A table for each part."""
    lines, parts = [], list(dict.fromkeys(row.get("part") for row in rows))
    for part, group in groupby(
        sorted(rows, key=lambda r: parts.index(r.get("part"))), lambda r: r.get("part")
    ):
        own = list(group)
        columns = list(dict.fromkeys(name for row in own for name in row if name != "part"))
        table = [columns, ["---"] * len(columns), *([_cell(row.get(c, "")) for c in columns] for row in own)]
        lines += [f"\n### {part}\n" if part else "", *(f"| {' | '.join(cells)} |" for cells in table)]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; all by default")
    parser.add_argument("-o", "--out", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "no transform")  # a failure is counted in the tables
    for name in arguments.names or NAMES:
        rows = import_module(f"benchmarks.{name}").run(arguments.out)
        (arguments.out / f"{name}.json").write_text(json.dumps(rows, indent=1))
        print(f"\n## {name}\n{as_markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
