"""An estimate as a number, and the entries that its warnings name."""

import numpy as np
import pytest

import cyem

WALK = cyem.paper.case(3, 1)[0]
OPTIONS = {"steps": 4, "paths": 2000, "seed": 0, "system": "gaussian"}


def test_an_estimate_converts_and_formats_as_its_mean():
    one = cyem.expectation(*cyem.paper.case(3, 1), **OPTIONS)
    assert (float(one), f"{one:.3f}", f"{one}") == (one.mean, f"{one.mean:.3f}", repr(one))
    two = cyem.expectation(*cyem.paper.case(3, 1), save_at=[0, 1], **OPTIONS)
    assert f"{two:.2f}" == f"[0.00 {one.mean:.2f}]"
    with pytest.raises(TypeError, match=r"has shape \(2,\); use .mean"):
        float(two)


@pytest.mark.parametrize(
    ("far", "options", "names"),
    [
        (3.0, {}, r"entry \[7\] of"),
        (6.0, {}, r"entry \[7\] of"),
        (6.0, {"save_at": [1, 0.75]}, r"entries \[0, 7\], \[1, 7\] of"),
    ],
)
def test_a_rare_event_warning_names_its_strike(far, options, names):
    strikes = np.where(np.arange(20) == 7, far, np.linspace(-1, 1, 20))
    with pytest.warns(RuntimeWarning, match=names):
        cyem.expectation(WALK, lambda x: np.maximum(x - strikes, 0), **OPTIONS, **options)
