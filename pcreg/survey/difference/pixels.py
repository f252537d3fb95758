"""The difference between elevation models, pixel by pixel: cells of sixteen points would blur them."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.correction import UNMOVED, Correction
from pcreg.io.formats.geotiff import height_band, heights_in, opened
from pcreg.io.rasters.resampling import CACHE_BYTES, MovedModel, coarsened
from pcreg.survey.difference.layers import Image, Sheets
from pcreg.survey.quality.against import UNKNOWN, Sigma
from pcreg.survey.quality.measure import Subject
from pcreg.survey.quality.overlaps import SHEET
from pcreg.survey.reading.file import File
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest

_NOISE_PIXELS = 7  # along the side of the patch whose scatter is a pixel's noise
_RELIEF_SPREADS = 20  # standard deviations from the mean height: a tower on a plain is within them
_SHEETS_A_TASK = 32  # of one row, since a file in strips is decoded a whole row at a time


@dataclass(frozen=True, eq=False)
class Model:
    file: File
    correction: Correction  # for the working coordinates
    sigma: Sigma | None  # None if it is fixed
    relief: tuple[float, float]  # in the file's own unit
    centre: Float[np.ndarray, "3"]

    @staticmethod
    def of(subject: Subject) -> "Model":
        body, file = subject.body, subject.body.pieces[0].file
        ends = [p.mean[2] + k * _RELIEF_SPREADS * p.spread[2, 2] ** 0.5 for p in body.pieces for k in (-1, 1)]
        relief = min(ends) / file.z_factor, max(ends) / file.z_factor
        return Model(file, subject.move or UNMOVED, subject.sigma, relief, body.centre)

    def _move(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
        mapped = points if self.file.projection is None else self.file.projection.forward(points)
        return self.correction.move(mapped * [1, 1, self.file.z_factor])

    def moved(self, stack: ExitStack) -> MovedModel:
        dataset = stack.enter_context(opened(self.file.path))
        read = partial(heights_in, dataset, height_band(self.file.path, dataset))
        near = None if self.file.projection is None else self.file.projection.back(self.centre[[[0, 1]] * 2])
        inside = None if near is None else tuple(near[0])
        return MovedModel(read, dataset.transform, dataset.shape, self.relief, self._move, inside)


def compare_pixels(subjects: list[Subject], runner: Runner) -> Sheets:
    """On the lattice of the coarsest model that moves, if no reference is coarser."""
    models, pixels, origins, places = list(map(Model.of, subjects)), [], [], defaultdict(list)
    boxes: list[list[np.ndarray]] = []
    for model, subject in zip(models, subjects, strict=True):
        with ExitStack() as stack:
            moved = model.moved(stack)
            pixels.append(float(f"{moved.pixel():.3g}"))
            own, place = abs(moved.place.a), moved.place
            is_plain = model.file.projection is None and not place.b and np.isclose(own, abs(place.e))
            origins.append((own, place.c % own, place.f % own) if is_plain else None)
            read = [np.array(piece.file.window) for piece in subject.body.pieces if piece.file.window]
            boxes.append(read or [np.quantile(moved.outline(), [0, 1], axis=0)])
    lattices = [origins[n] for n in np.argsort([model.sigma is None for model in models], stable=True)]
    fitting = (each for each in lattices if each and np.isclose(each[0], max(pixels), rtol=0.02))
    side, *origin = next(fitting, (max(pixels), 0.0, 0.0))

    moving = [n for n, model in enumerate(models) if model.sigma is not None]
    spans = [((np.array(own) - origin) // (side * SHEET)).astype(int) for own in boxes]
    for number in moving:
        for first, last in spans[number]:
            for column, row in product(*map(range, first, last + 1)):
                places[column, row].append(number)
    sheets, tasks = Sheets({}, side, (origin[0], origin[1])), defaultdict(list)
    for place, own in sorted(places.items()):
        under = [
            n
            for n, span in enumerate(spans)
            if models[n].sigma is None and ((span[:, 0] <= place) & (place <= span[:, 1])).all(1).any()
        ]
        if under:
            # The map is bulky, so its sheets are not kept from one run to the next.
            sheets.keys[place] = digest("pixels", place)
            tasks[place[0] // _SHEETS_A_TASK, place[1]].append((place, [models[n] for n in own + under]))
    lattice = replace(sheets, keys={})
    runner.run(
        "Mapping differences", [partial(_compare, runner.workspace, lattice, t) for t in tasks.values()]
    )
    return sheets


def _compare(workspace: Workspace, lattice: Sheets, work: list[tuple[tuple[int, int], list[Model]]]) -> None:
    import rasterio

    grid = rasterio.Affine(lattice.side, 0, lattice.origin[0], 0, lattice.side, lattice.origin[1])
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES))
        moved = {model: model.moved(stack) for model in {each for _, own in work for each in own}}
        moved = {model: coarsened(own, lattice.side) for model, own in moved.items()}
        for (column, row), own in work:
            window = (row * SHEET, (row + 1) * SHEET), (column * SHEET, (column + 1) * SHEET)
            found = {model: seen.heights for model in own if (seen := moved[model].on(grid, window))}
            workspace.save(digest("pixels", (column, row)), _record(found, lattice.side))


def _record(heights: dict[Model, Image], side: float) -> dict[str, Any]:
    """Heights are taken from one of their own, so that float32 holds them."""
    moving, fixed = ([m for m in heights if (m.sigma is None) == is_fixed] for is_fixed in (False, True))
    if not (moving and fixed):
        return {}
    level = np.fmin.reduce(heights[fixed[0]], None)
    images = {model: (own - level).astype(np.float32) for model, own in heights.items()}
    reference = _mean([images[model] for model in fixed])
    difference = _mean([images[model] for model in moving]) - reference
    if not len(cell := np.flatnonzero(~np.isnan(difference))):
        return {}
    slope = np.nan_to_num(np.gradient(_smoothed(reference, 3), side))
    misplaced = _mean([(model.sigma or UNKNOWN).on(slope) + 0 * images[model] for model in moving])
    # A pixel is one of its own nine, which hides a ninth of its variance.
    variance = _smoothed((difference - _smoothed(difference, 3)) ** 2, _NOISE_PIXELS) * (9 / 8)
    layers = np.array([difference, np.sqrt(np.maximum(variance, 0)), misplaced], np.float32).reshape(3, -1)
    return {"against_cell": cell.astype(np.uint16), "against": layers.take(cell, 1)}


def _mean(images: list[Image]) -> Image:
    """Of those that are not void."""
    if len(images) == 1:
        return images[0]
    count = (~np.isnan(images)).sum(0)
    return np.nansum(images, 0) / np.where(count > 0, count, np.nan)


def _smoothed(image: Image, size: int) -> Image:
    """The mean of the pixels around each that are not void."""
    from scipy.ndimage import uniform_filter

    is_there = ~np.isnan(image)
    total = uniform_filter(np.where(is_there, image, 0), size, mode="constant")
    return total / np.where(is_there, uniform_filter(is_there, size, image.dtype, mode="constant"), np.nan)
