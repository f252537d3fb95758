"""What `align` says of its matches. Each test changes what a real match found."""

from dataclasses import replace

import numpy as np
import pytest
from blocks import block

from pcreg.registration.match import Match
from pcreg.status import Status
from pcreg.survey.matching.records import as_record, from_record
from pcreg.survey.matching.rounds import match_overlaps
from pcreg.survey.options import Options
from pcreg.survey.run import start_run
from pcreg.survey.summary import summarise
from pcreg.transform import Transform


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remarks")
    block(folder / "in", 2, 1)
    with start_run(folder / "in", folder / "out", Options.checked(), None) as run:
        return run, match_overlaps(run)


def with_match(solved, match, **changes):
    run, solution = solved
    return summarise(run, replace(solution, links=[replace(solution.links[0], match=match)], **changes))


@pytest.mark.parametrize(
    ("shift", "named"), [([0.2, 0.1, 43], True), ([0, 0, -6], True), ([0, 0, 3], False), ([30, 0, 43], False)]
)
def test_a_lift_with_little_else_names_the_geoid(solved, shift, named):
    lifted = replace(solved[1].links[0].match, transform=Transform(np.array(1.0), np.eye(3), np.array(shift)))
    assert any("ellipsoid" in note for note in with_match(solved, lifted).notes) == named


@pytest.mark.parametrize(("share", "noted"), [(0.97, False), (0.45, True)])
def test_the_stable_share_is_given_and_a_small_one_is_noted(solved, share, noted):
    survey = with_match(solved, replace(solved[1].links[0].match, stable_share=share))
    assert survey.pairs[0].stable_share == share
    assert any("45% of the overlap stood still" in note for note in survey.notes) == noted


def test_an_ambiguous_pair_asks_for_exclude_whether_or_not_others_link_its_tiles(solved):
    linked = with_match(solved, Match(Status.AMBIGUOUS))
    assert linked.pairs[0].status == "ambiguous"
    assert any("--exclude" in note for note in linked.notes)
    alone = with_match(
        solved,
        Match(Status.AMBIGUOUS),
        adjustment=replace(solved[1].adjustment, network=replace(solved[1].network, linked=np.arange(3))),
    )
    assert [(tile.status, "--exclude" in tile.message) for tile in alone.tiles] == [("failed", True)] * 2


def test_a_pair_says_why_its_match_failed_or_what_to_beware_of(solved):
    found = solved[1].links[0].match
    for match, words in (
        (Match(Status.NO_MATCH, reason="too little ground agrees"), "too little ground agrees"),
        (replace(found, caution="the scales differ"), "the scales differ"),
    ):
        assert with_match(solved, from_record(as_record(match))).pairs[0].message == words
