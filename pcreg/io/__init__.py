"""Files in and out: clouds, tables of points, and stored transforms."""

from pcreg.correction import Correction
from pcreg.io.alignment import load_alignment
from pcreg.io.areas import Areas
from pcreg.io.atomic import WriteError, atomic_write, refuse_overwrite, remove_stale
from pcreg.io.cautions import cautions_for
from pcreg.io.clock import Clock
from pcreg.io.cloud import Chunk, Cloud, Written
from pcreg.io.clouds import describe, read, stream
from pcreg.io.exports import EXPORT_CAUTIONS, export_text
from pcreg.io.frames import Description, common_frame, require_one_frame
from pcreg.io.geojson import read_areas
from pcreg.io.kinds import is_cloud_file, is_path, is_raster, is_text_cloud
from pcreg.io.lines import LineChooser, Selector
from pcreg.io.motion import Motion
from pcreg.io.open3d_loader import import_open3d
from pcreg.io.stored import load_json, load_transform
from pcreg.io.tables.control import Control, read_control
from pcreg.io.tables.pairs import read_pairs
from pcreg.io.tables.ties import Ties, read_tie_lists, read_ties
from pcreg.io.units import parse_unit
from pcreg.io.writing import write_moved

__all__ = [
    "EXPORT_CAUTIONS",
    "Areas",
    "Chunk",
    "Clock",
    "Cloud",
    "Control",
    "Correction",
    "Description",
    "LineChooser",
    "Motion",
    "Selector",
    "Ties",
    "WriteError",
    "Written",
    "atomic_write",
    "cautions_for",
    "common_frame",
    "describe",
    "export_text",
    "import_open3d",
    "is_cloud_file",
    "is_path",
    "is_raster",
    "is_text_cloud",
    "load_alignment",
    "load_json",
    "load_transform",
    "parse_unit",
    "read",
    "read_areas",
    "read_control",
    "read_pairs",
    "read_tie_lists",
    "read_ties",
    "refuse_overwrite",
    "remove_stale",
    "require_one_frame",
    "stream",
    "write_moved",
]
