"""One pass: lay a pair's patches on a fresh grid, and gather the kernel's sums in the map's axes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.registration.cells import Layout, Tally
from pcreg.registration.driver import Job, Request
from pcreg.registration.patches import Patches
from pcreg.transform import Transform

_SMOOTH = 6  # times the variance of the smoothest cells


class Pass(NamedTuple):
    """Normal equations for a motion of the source about the pair's centre."""

    normal: Float[np.ndarray, "7 7"]
    gradients: Float[np.ndarray, "patches 7"]
    cross: Float[np.ndarray, "7 7"]
    by_patch: Tally
    total: Tally
    grid_axes: Float[np.ndarray, "3 3"]
    cells: Float[np.ndarray, "patches 8 slots"]

    def smooth_cells(
        self, most: int
    ) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"], Float[np.ndarray, " n"]]:
        """Offsets from the centre, upward normals, and how far the source lies above the target."""
        roughness = self.cells[:, 7]
        known = roughness[np.isfinite(roughness)]
        # Under trees, only a few cells in a hundred lie on the ground.
        limit = _SMOOTH * np.partition(known, len(known) // 20)[len(known) // 20] if len(known) else 0
        patch, slot = np.nonzero(roughness <= limit)
        every = 1 + len(patch) // most
        cells = self.cells[patch[::every], :, slot[::every]].astype(np.float64)
        normals = cells[:, 3:6] @ self.grid_axes
        up = np.where(normals[:, 2] < 0, -1, 1)
        return cells[:, :3] @ self.grid_axes, normals * up[:, None], -cells[:, 6] * up


def measure(
    patches: Patches,
    pose: Transform,
    centre: Float[np.ndarray, "3"],
    sides: Float[np.ndarray, " patches"],
    blur: float,
    number: int,
) -> Job[Pass]:
    """Each `number` gives the grid another heading and phase, so that passes can be averaged."""
    yaw, phase = 0.4 + 0.6 * number, np.array([0.382, 0.755, 0.570]) * (number + 1) % 1
    turn = np.array([[np.cos(yaw), np.sin(yaw), 0], [-np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    axes, size = turn @ patches.axes, sides[:, None]
    to_grid = np.empty((len(sides), 2, 3, 4))
    linear = pose.scale * pose.rotation
    starts = linear @ patches.origins[0] + pose.translation, patches.origins[1]
    for which, matrix in enumerate((axes @ linear, axes)):
        to_grid[:, which, :, :3] = matrix / size[..., None]
        to_grid[:, which, :, 3] = (starts[which] - patches.middles) @ axes.T / size + phase
    corner = (patches.middles - centre) @ axes.T - phase * size
    layout = Layout(to_grid, corner, sides, blur / sides, *patches.ends.T)
    sums = yield Request(patches.points, layout.packed())

    back = np.eye(7)
    back[:3, :3] = back[3:6, 3:6] = axes
    normal, cross = (back.T @ matrix.sum(0, np.float64) @ back for matrix in (sums.normal, sums.cross))
    tally = sums.tally.astype(np.float64)
    return Pass(normal, sums.gradient @ back, cross, Tally(*tally.T), Tally(*tally.sum(0)), axes, sums.cells)
