"""`pcreg.register`."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from pcreg.errors import InputError, PcregWarning, checked_classes, listed, require_choice
from pcreg.geometry.models import MODELS
from pcreg.geometry.sampling import box, thinned
from pcreg.registration import inputs
from pcreg.registration.driver import Job, run, warm_up
from pcreg.registration.fine import match
from pcreg.registration.match import Match
from pcreg.registration.refit import over_the_source
from pcreg.registration.result import Registration, stack, summarise
from pcreg.runtime.cores import meanwhile
from pcreg.runtime.devices import Engine
from pcreg.status import Status
from pcreg.transform import Transform

_SAMPLE = 2048  # points that stand for a source
_MOST_TOLD = 5  # different causes, in one warning


def register(
    source: Any,
    target: Any,
    *,
    model: str = "rigid",
    initial: Any = None,
    coarse: bool = False,
    classes: int | str | Iterable[int] | None = None,
    exclude: str | os.PathLike[str] | None = None,
    device: str = "auto",
    precision: str = "float64",
) -> Registration:
    """Find the transform that lays `source` on `target`.

    Each is an (N, 3) array, a path (of a GeoTIFF elevation model too) or an Open3D cloud.
    Lists of them are solved as one batch, and a single cloud is paired with each of a list.

    model: "rigid", "similarity", "level" (shift and yaw), "shift" or "vertical", applied after `initial`.
    initial: a Transform or a 4×4 matrix to start from, or a batch of them.
    coarse: search over all rotations and offsets. Otherwise the clouds must start within a few metres.
    classes: match on these LAS classes only, in each cloud that is given as a file.
    exclude: a GeoJSON file of areas to leave out, drawn over the target.
    """
    require_choice("model", model, MODELS)
    engine = Engine.checked(device, precision)
    sources, targets = inputs.as_list(source), inputs.as_list(target)
    lengths = {len(clouds) for clouds in (sources, targets) if clouds is not None}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(
            f"source and target must hold equally many clouds, at least one; got {sorted(lengths)}"
        )
    count = max(lengths, default=1)
    if has_files := any(map(inputs.is_file, [*(sources or [source]), *(targets or [target])])):
        meanwhile(partial(warm_up, engine))
    sources = [inputs.checked(cloud, "source") for cloud in sources or [source] * count]
    targets = [inputs.checked(cloud, "target") for cloud in targets or [target] * count]
    loader = None
    if classes is not None and not has_files:
        raise InputError("classes chooses among the points of files, and these clouds are in memory")
    if exclude is not None and not inputs.is_file(exclude):
        raise InputError(f"exclude must be the path of a GeoJSON file; got a {type(exclude).__name__}")
    # These are imported late, since a script waits for every module that it loads.
    if has_files or exclude is not None:
        from pcreg.registration.loading import Loader

        loader = Loader(model, checked_classes(classes), exclude, not coarse)
    if coarse:
        from pcreg.registration.coarse import search

    def job(source: Any, target: Any, start: Transform) -> Job[tuple[Registration, str]]:
        try:
            x, y = loader(source, target, start) if loader else map(inputs.as_surface, (source, target))
        except inputs.UnreadableError as error:
            if not lengths:
                raise
            return summarise(Match(Status.TOO_FEW_POINTS, reason=str(error))), ""
        found = yield from (search(x, y, start, model, engine) if coarse else match(x, y, start, model))
        if found.status == Status.PARTIAL:
            sample = thinned(x.points, _SAMPLE)
            found = over_the_source(found, found.transform.apply(np.clip(sample, *box(sample))))
        return summarise(found), found.caution

    done = run(map(job, sources, targets, inputs.starts(initial, count)), engine)
    results = [result for result, _ in done]
    failures = [f"{r.status.name}, {r.reason}" if r.status > Status.PARTIAL else "" for r in results]
    messages = loader.cautions() if loader else []
    if any(failures):
        failed = f"{sum(map(bool, failures))} of {count} pairs failed" if lengths else "no transform"
        messages.append(f"{failed}: {_by_pair(failures) if lengths else failures[0]}")
    if any(cautions := [caution for _, caution in done]):
        messages.append(_by_pair(cautions) if lengths else cautions[0])
    for message in messages:
        warnings.warn(message, PcregWarning, stacklevel=2)
    return stack(results) if lengths else results[0]


def _by_pair(remarks: list[str]) -> str:
    """The first few different remarks, each with the pairs that it is about."""
    pairs = defaultdict(list)
    for number, remark in enumerate(remarks):
        if remark:
            pairs[remark].append(str(number))
    told = [
        f"pair{'s' * (len(numbers) > 1)} {listed(numbers)}: {remark}" for remark, numbers in pairs.items()
    ]
    return "; ".join(told[:_MOST_TOLD] + [f"and {len(told) - _MOST_TOLD} more"] * (len(told) > _MOST_TOLD))
