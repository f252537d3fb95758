"""Which pairs are matched, on which of their points, and when again."""

from dataclasses import replace

import numpy as np
from blocks import block

from pcreg.demo.simulate import ORIGIN, true_error, write_las
from pcreg.survey.matching import pairing
from pcreg.survey.matching.rounds import match_and_adjust
from pcreg.survey.options import Options
from pcreg.survey.run import start_run
from pcreg.transform import Transform


def test_a_pair_that_fails_is_matched_again_where_its_neighbours_put_it(tmp_path):
    truths, astray = block(tmp_path / "in"), np.eye(4)
    astray[0, 3] = 5000
    with start_run(tmp_path / "in", tmp_path / "out", Options.checked(), None) as run:
        candidates, _ = pairing.find_candidates(run.bodies, None, run.options)
        candidates[0] = replace(candidates[0], start=Transform.from_matrix(astray))
        assert not pairing.match_all(candidates[:1], run.runner, run.options, "Matching")[0].match.found
        links = match_and_adjust(run, candidates, set())[0].links
    (points, source), (_, target) = (truths[run.bodies[end].name] for end in links[0].ends)
    assert true_error(links[0].match.transform.matrix, np.linalg.inv(target) @ source, points) < 0.05


def test_lines_too_long_to_match_whole_are_matched_from_end_to_end(tmp_path, monkeypatch):
    monkeypatch.setattr(pairing, "MOST_POINTS", 1000)
    random, line = np.random.default_rng(0), np.repeat([1, 2], 500)
    for tile in random.permutation(30):
        local = random.uniform([64 * tile + 10, 0, 0], [64 * tile + 54, 40, 1], (1000, 3))
        write_las(tmp_path / f"in/{tile}.las", local + ORIGIN, line, 1000 * line + local[:, 0] / 50)
    with start_run(tmp_path / "in", tmp_path / "out", Options.checked(by_flight_line=True), None) as run:
        (candidate,), _ = pairing.find_candidates(run.bodies, None, run.options)
    source, target = (sorted(int(piece.file.path.stem) for piece in side) for side in candidate.pieces)
    assert source == target
    assert (source[0], source[-1], len(source) < 30, np.diff(source).max() <= 3) == (0, 29, True, True)
