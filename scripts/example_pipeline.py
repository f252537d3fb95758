"""Align a folder, hold each tile to a tolerance, and export the accepted transforms for PROJ.

.venv/bin/python scripts/example_pipeline.py TILES OUT [TOLERANCE]
"""

import json
import sys
from pathlib import Path

import pcreg


def main(tiles: Path, out: Path, tolerance: float) -> int:
    survey = pcreg.align(tiles, out, no_write=True)
    accepted = {}
    for tile in survey.tiles:
        if tile.status != "aligned":
            print(f"{tile.name} is {tile.status}: {tile.message}")
        elif tile.sigma > tolerance:
            print(f"{tile.name} is known only to {tile.sigma:.3f} {survey.unit}")
        else:
            accepted[tile.name] = pcreg.Transform.from_matrix(tile.matrix).to_proj()
    (out / "accepted.json").write_text(json.dumps(accepted, indent=1))
    print(f"{len(accepted)} of {len(survey.tiles)} tiles accepted; see {out / 'accepted.json'}")
    return int(len(accepted) < len(survey.tiles))


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]) if sys.argv[3:] else 0.05))
