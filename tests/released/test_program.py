"""A released program keeps working, and its seeds keep their numbers."""

import json
from pathlib import Path

import pytest

from tests.released import program, program_3f82615

RECORDINGS = {program: "recorded.json", program_3f82615: "recorded_3f82615.json"}


def assert_same(found, expected):
    if isinstance(expected, list):
        assert len(found) == len(expected)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-14)
    else:
        assert found == expected


@pytest.mark.parametrize(
    ("release", "part"), [(release, part) for release in RECORDINGS for part in release.PARTS]
)
def test_gives_what_the_release_gave(release, part):
    recorded = json.loads(Path(__file__).with_name(RECORDINGS[release]).read_text())[part]
    assert recorded
    assert_same(release.results(part), recorded)
