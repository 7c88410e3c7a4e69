"""A released program keeps working, and its seeds keep their numbers."""

import json
from pathlib import Path

import pytest

from tests.released import program

RECORDED = json.loads(Path(__file__).with_name("recorded.json").read_text())


def assert_same(found, expected):
    if isinstance(expected, list):
        assert len(found) == len(expected)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-14)
    else:
        assert found == expected


@pytest.mark.parametrize("part", program.PARTS)
def test_gives_what_the_release_gave(part):
    assert RECORDED[part]
    assert_same(program.results(part), RECORDED[part])
