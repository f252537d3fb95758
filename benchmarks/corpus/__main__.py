"""Register the corpus, or a part of it, and print the report as Markdown."""

import argparse
import json
import sys
from pathlib import Path

import pcreg
from benchmarks.__main__ import as_markdown
from benchmarks.corpus import KINDS, PAIRS_A_KIND, rows, summary


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD", help="a group, or part of a kind's name")
    parser.add_argument("-n", "--count", type=int, default=PAIRS_A_KIND, help="pairs of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--json", type=Path, help="save a row for each pair here")
    parser.add_argument(
        "--set-aside", action="store_true", help="run the kinds that nothing may be tuned on, and only those"
    )
    arguments = parser.parse_args()
    names = [
        name
        for name, kind in KINDS.items()
        if kind.set_aside == arguments.set_aside
        and any(word == kind.group or word in name for word in arguments.words or [""])
    ]
    if not names or arguments.count < 1 or arguments.first_seed < 0:
        parser.error("that selects no pairs")
    print(f"{arguments.count * len(names)} pairs, with {Path(pcreg.__file__).parent}", file=sys.stderr)
    scored = []
    for name in names:
        scored += rows([name], range(arguments.first_seed, arguments.first_seed + arguments.count))
        if arguments.json:  # after each kind, so that an interrupted run leaves what it has
            arguments.json.write_text(json.dumps(scored, indent=1))
    print(as_markdown(summary(scored)))


if __name__ == "__main__":
    main()
