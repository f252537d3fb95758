"""What a user of xdem would write: Nuth and Kääb, then a ramp.

Usage: NEW.tif OLD.tif OUT_FOLDER [OTHER.tif, which is moved in place of NEW.tif]
"""

import sys
from pathlib import Path

import xdem


def main(new: str, old: str, out: str, other: str | None = None) -> None:
    moving, reference = xdem.DEM(new), xdem.DEM(old)
    steps = xdem.coreg.NuthKaab() + xdem.coreg.Deramp(poly_order=2)
    aligned = steps.fit(reference, moving, random_state=0).apply(xdem.DEM(other) if other else moving)
    Path(out, "tiles").mkdir(parents=True, exist_ok=True)
    aligned.to_file(Path(out, "tiles", Path(other or new).name))
    (aligned - reference).to_file(Path(out, "difference.tif"))


if __name__ == "__main__":
    main(*sys.argv[1:])
