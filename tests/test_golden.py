"""Every family still gives the numbers, the records and the words in golden.json."""

import pytest
from golden import FITS, outputs, recorded


def assert_same(found, expected, where):
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_same(found[key], expected[key], f"{where}: {key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, where)
    elif isinstance(expected, str):
        assert found == expected, where
    else:
        # Searches stop within a tolerance, so other processors differ beyond the last digits.
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-9, nan_ok=True), where


@pytest.mark.parametrize("name", FITS)
def test_a_family_gives_what_was_recorded(name):
    assert_same(outputs(name), recorded()[name], name)
