"""Look at a result, in an Open3D window or as a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError
from pcreg.io import is_path, refuse_overwrite
from pcreg.io.sources import as_source
from pcreg.viewer.folder import Folder
from pcreg.viewer.pair import pair_scene
from pcreg.viewer.picture import draw_scene
from pcreg.viewer.stages import scene_stage, ties_stage
from pcreg.viewer.ties import Ties, draw_ties
from pcreg.viewer.window import open_window, require_display

if TYPE_CHECKING:
    from pcreg.transform import Transform


def view(
    source: Any, target: Any = None, result: Any = None, png: str | Path | None = None, coarse: bool = False
) -> None:
    """Show a survey or a pair before and after: `view(out)`, or `view(source, target, result)`.

    source: the output folder of `align` or the `Survey` that it returned; or, with `target`, a cloud.
    target: the second cloud. A cloud is a path, an (N, 3) array or an Open3D cloud.
    result: a Transform, Registration or Fit. Without one the pair is registered, with the search if `coarse`.
        A Fit of these very points is shown as its features, with their residuals as arrows.
    png: write a picture there, with no need of a display. Otherwise a window opens until it is closed.
    """
    if target is None:
        out = getattr(source, "out", source)
        if not is_path(out):
            raise InputError(
                "view takes the output folder of align, a Survey, or a source and a target cloud"
            )
        if result is not None or coarse:
            raise InputError("a result, or the coarse search, needs both a source and a target cloud")
        _check_destination(png, [])
        folder = Folder.read(as_source(out))
        _check_destination(png, folder.paths)
        scene = folder.scene()
    elif (
        hasattr(result, "inliers")
        and np.shape(result.inliers) == np.shape(getattr(source, "points", source))[:1]
    ):
        ends = (getattr(cloud, "points", cloud) for cloud in (source, target))
        return view_ties(next(ends), next(ends), result.transform, inliers=result.inliers, png=png)
    else:
        _check_destination(png, [cloud for cloud in (source, target) if is_path(cloud)])
        scene = pair_scene(source, target, result, coarse)
    if png is None:
        open_window(scene_stage(scene))
    else:
        draw_scene(scene).save(Path(png))


def view_ties(
    source: Float[Any, "n 3"],
    target: Float[Any, "n 3"],
    transform: "Transform",
    ids: Sequence[object] | None = None,
    inliers: Bool[Any, " n"] | None = None,
    png: str | Path | None = None,
    check: Bool[Any, " n"] | None = None,
) -> None:
    """Show the features of a fit, and their residuals as magnified arrows. `check` marks the check points."""
    _check_destination(png, [])
    ties = Ties.measure(source, target, transform, ids, inliers, check)
    if png is None:
        open_window(ties_stage(ties))
    else:
        draw_ties(ties).save(Path(png))


def _check_destination(png: str | Path | None, inputs: Sequence[str | Path]) -> None:
    """Refuse before the slow work starts."""
    if png is None:
        require_display()
        return
    refuse_overwrite([png], inputs)
    if Path(png).suffix.lower() != ".png":
        raise InputError(f"the picture's name must end in .png; got {png}")
