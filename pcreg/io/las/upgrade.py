"""From the point formats and the CRS keys of older LAS to those of LAS 1.4, which COPC requires."""

import numpy as np

from pcreg.io.crs import las_wkt, parse_crs
from pcreg.io.las.georeference import WKT, frame_of
from pcreg.io.las.layout import RECORD_BYTES, Layout
from pcreg.io.las.points import Raw

NEW_FORMATS = {0: 6, 1: 6, 2: 7, 3: 7, 6: 6, 7: 7, 8: 8}  # none of these has waveforms
DEGREES_A_STEP = 0.006  # of the scan angle


def upgraded(raw: Raw, point_format: int) -> Raw:
    """The same values, in the byte places of the LAS 1.4 specification."""
    if point_format >= 6:
        return raw
    rest = RECORD_BYTES[point_format & 1]  # where colours and extra bytes start
    new = np.zeros((len(raw), RECORD_BYTES[6] + raw.shape[1] - rest), np.uint8)
    returns, kind, angle = raw[:, 14], raw[:, 15], raw[:, 16].view(np.int8)
    new[:, :14] = raw[:, :14]  # position and intensity
    new[:, 14] = returns & 7 | (returns >> 3 & 7) << 4
    new[:, 15] = kind >> 5 | returns & 0xC0  # the class's flags; scan direction and edge of line
    new[:, 16] = kind & 31
    new[:, 17] = raw[:, 17]  # user data
    new[:, 18:20].view("<i2")[:, 0] = np.rint(angle / DEGREES_A_STEP)
    new[:, 20 : rest + 2] = raw[:, 18:rest]  # source id, and GPS time if there is one
    new[:, RECORD_BYTES[6] :] = raw[:, rest:]
    return new


def wkt_for_keys(layout: Layout) -> bytes | None:
    """The WKT that says all that the GeoTIFF keys do. None if the file has its own, or none would."""
    frame = frame_of(layout, unit_given=False)
    if frame.crs is None or parse_crs(layout.body(WKT).partition(b"\0")[0].decode(errors="replace")):
        return None
    return las_wkt(frame.crs)
