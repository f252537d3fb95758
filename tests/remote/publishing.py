"""One stretch of bare ground, in the forms in which national surveys are published."""

import json
from itertools import product

import numpy as np
import rasterio

from pcreg.demo import simulate

LAND, SIDE, SPAN = 3, 512, 64  # metres, and the cells along a node of the EPT
CORNER = simulate.ORIGIN[:2]


def ground(seed, low, high, density):
    count = int(density * np.prod(np.subtract(high, low)))
    plan = np.random.default_rng(seed).uniform(low, high, (count, 2)).round(3)
    return np.c_[plan, simulate.ground_height(LAND, plan)].round(3)


def write_ept(folder, points, kind):
    """By the format's description. Every level of the hierarchy is a page of its own."""
    low = np.r_[CORNER, points[:, 2].min() - 1]
    for part in ("ept-data", "ept-hierarchy"):
        (folder / part).mkdir(parents=True)

    def node(level, place, own):
        name, side = "-".join(map(str, (level, *place))), SIDE / 2**level
        cells = ((own - low) // (side / SPAN)).astype(int) @ [2**40, 2**20, 1]
        kept = np.isin(range(len(own)), np.unique(cells, return_index=True)[1]) | (len(own) < SPAN**2)
        if kind == "laszip":
            simulate.write_las(folder / f"ept-data/{name}.laz", own[kept])
        else:
            np.rint((own[kept] - low) * 1000).astype("<i4").tofile(folder / f"ept-data/{name}.bin")
        page, rest = {name: int(kept.sum())}, own[~kept]
        places = (rest - low) // (side / 2)
        for child in 2 * np.array(place) + list(product((0, 1), repeat=3)):
            if len(inner := rest[(places == child).all(1)]):
                page[node(level + 1, child, inner)] = -1
        (folder / f"ept-hierarchy/{name}.json").write_text(json.dumps(page))
        return name

    node(0, (0, 0, 0), points)
    axis = {"type": "signed", "size": 4, "scale": 0.001}
    schema = [axis | {"name": name, "offset": offset} for name, offset in zip("XYZ", low, strict=True)]
    about = {"bounds": [*low, *low + SIDE], "dataType": kind, "points": len(points), "schema": schema}
    (folder / "ept.json").write_text(json.dumps(about))


def write_model(path, resampling, pixel=0.25, side=SIDE, edit=0):
    """In scaled integers, with overviews that do not divide it evenly."""
    count = int(side / pixel) - 3
    plan = np.stack(np.meshgrid(np.arange(count) + 0.5, -0.5 - np.arange(count)), -1) * pixel
    heights = simulate.ground_height(LAND, plan.reshape(-1, 2) + CORNER + [0, SIDE]).reshape(count, count)
    place = rasterio.Affine(pixel, 0, CORNER[0], 0, -pixel, CORNER[1] + SIDE)
    blocks = {"tiled": True, "blockxsize": 128, "blockysize": 128}
    with rasterio.open(path, "w", "GTiff", count, count, 1, None, place, "int32", -1, **blocks) as file:
        file.scales = [0.0001]
        file.write(np.rint(1e4 * heights), 1)
        file.build_overviews([2, 4, 8], resampling)
    if edit:
        with rasterio.open(path, "r+") as file:
            file.write(np.rint(1e4 * (heights + edit)), 1)
    return path
