"""Each scan's status, pose and precision after an adjustment on targets alone, and what to warn of."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool
from scipy.special import chdtri

from pcreg.errors import listed
from pcreg.fitting.mirror import REMEDY
from pcreg.geometry.motion import parameter_covariance
from pcreg.network.points import Sightings
from pcreg.network.targets.closed_form import breadth, fewest_targets
from pcreg.network.targets.screening import Placed
from pcreg.status import Status
from pcreg.survey.targets.result import ScanPose
from pcreg.transform import Transform

_NARROW = 0.05  # of their length: targets this near to a line fix the turn about it poorly
_POOR = 0.01  # of the distance between targets: no instrument is this bad
_UNSETTLED = "the adjustment did not settle, as when a target is mislabelled; use --robust"


def unit_sigma(placed: Placed) -> float:
    redundancy = placed.network.redundancy
    return float(np.sqrt((placed.residuals**2).sum() / redundancy)) if redundancy > 0 else np.nan


def scan_poses(
    placed: Placed, given: Sightings, in_datum: Bool[np.ndarray, " scans"], scans: list[str], stated: bool
) -> dict[str, ScanPose]:
    network, poses, sigma0 = placed.network, placed.poses, unit_sigma(placed)
    # Stated sigmas are a floor: a few residuals may be small by chance.
    variance = np.fmax(sigma0, 1) ** 2 if stated else sigma0**2
    about_centres = np.where(network.start.held[:, None, None], 0, placed.precision[0] * variance)
    covariances = parameter_covariance(about_centres, placed.solved.model.rigid.places, poses)
    nowhere = Transform(np.nan, np.full((3, 3), np.nan), np.full(3, np.nan))
    failures, found = _failures(placed, given, in_datum), {}
    for body, name in enumerate(scans):
        if body in failures:
            found[name] = ScanPose(
                *failures[body], False, nowhere, *(np.full((n, n), np.nan) for n in (7, 3))
            )
        else:
            figures = poses[body], covariances[body], about_centres[body, :3, :3]
            found[name] = ScanPose(Status.OK, "", bool(network.start.held[body]), *figures)
    return found


def _failures(
    placed: Placed, given: Sightings, in_datum: Bool[np.ndarray, " scans"]
) -> dict[int, tuple[Status, str]]:
    network, kept = placed.network, given[placed.kept]
    fewest, sizes = fewest_targets(network.start.motions), np.bincount(network.roots)[network.roots]
    linking = kept[np.isin(kept.target, kept.target[in_datum[kept.body]])]
    links = np.unique(np.c_[network.roots[linking.body], linking.target], axis=0)
    shared, lost = (np.bincount(v, minlength=len(sizes)) for v in (links[:, 0], given.body[~placed.kept]))
    unsettled = np.flatnonzero(in_datum & ~network.start.held & (not placed.solved.settled)).tolist()
    failures = dict.fromkeys(unsettled, (Status.NOT_CONVERGED, _UNSETTLED))
    for body in np.flatnonzero(~in_datum).tolist():
        count = shared[network.roots[body]]
        subject = "it shares" if sizes[body] == 1 else f"its group of {sizes[body]} scans shares"
        sharing = f"{subject} {count} target{'s' * int(count != 1)} with the placed scans"
        if lost[body]:
            sharing += f", after {lost[body]} that disagreed"
        if count >= fewest:
            failures[body] = Status.DEGENERATE, f"{sharing}, but they lie on a line; add one away from it"
        else:
            hint = "; two are enough with --model level" * bool(count == 2 and not lost[body])
            status = Status.TOO_FEW_POINTS if sizes[body] == 1 else Status.NO_OVERLAP
            failures[body] = status, f"{sharing}, and needs {fewest}{hint}"
    return failures


def warnings_of(
    placed: Placed, given: Sightings, poses: dict[str, ScanPose], ids: list[str], stated: bool, robust: bool
) -> Iterator[str]:
    scans, alike = list(poses), defaultdict(list)
    for name, pose in poses.items():
        if pose.status != Status.OK:
            alike[f"{pose.status.name}: {pose.message}"].append(name)
        elif pose.transform.rotation[2, 2] < -0.5:
            alike[f"turned upside down, as when one frame is mirrored. {REMEDY}"].append(name)
    for body in _narrow(placed):
        if poses[scans[body]].status == Status.OK:
            alike["its targets lie nearly in a line, so its turn about that line is weak"].append(scans[body])
    yield from (f"scan {listed(names)}: {message}" for message, names in alike.items())

    network, sigma0 = placed.network, unit_sigma(placed)
    if not robust and (suspects := given[placed.suspects(stated)]):
        named = [f"{ids[target]} in {scans[body]}" for body, target in np.c_[suspects.body, suspects.target]]
        yield f"{listed(named)} may be wrong, and the poses with it; --robust leaves out what disagrees"
    elif sigma0 * np.median(given.sigma) > _POOR * network.reach:
        yield "the residuals are large for the size of the site; check the ids, units and order of axes"
    elif stated and sigma0 > 2 and network.redundancy * sigma0**2 > chdtri(network.redundancy, 0.001):
        yield f"the residuals are {sigma0:.3g} times what the table's sigmas allow"


def _narrow(placed: Placed) -> list[int]:
    network = placed.network
    shared = network.sightings[network.sightings.witnesses() > 1]
    order = np.argsort(shared.body)
    bodies, firsts = np.unique(shared.body[order], return_index=True)
    own = zip(bodies.tolist(), np.split(shared.position[order], firsts[1:]), strict=False)
    return [
        body
        for body, points in own
        if not network.start.held[body] and breadth(points, network.start.motions) < _NARROW
    ]
