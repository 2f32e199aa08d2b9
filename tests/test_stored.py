"""Pickles made by commit 91590b8 still load, answer, print and plot."""

import lzma
import pickle
from pathlib import Path

import pytest

from tests.helpers import assert_close
from tests.stored import reading

PINNED = pickle.loads(lzma.decompress((Path(__file__).parent / "reference" / "pickles_2.xz").read_bytes()))
# The rest only take long to compile.
QUICK = {"Empirical", "MG1", "ClosedNetwork", "TimeVaryingMMc"}


@pytest.mark.parametrize("in_full", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize(("name", "stored", "expected"), PINNED, ids=[name for name, *_ in PINNED])
def test_a_pickle_loads(name, stored, expected, in_full, tmp_path):
    value = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert type(value).__name__ == name
    assert repr(value)
    if isinstance(expected, str | dict):
        assert reading(value) == expected
    elif in_full or name in QUICK:
        assert_close(reading(value), expected, 1e-8)
    if hasattr(value, "plot") and (in_full or name != "Plan" or value.goal["adjust"] == "speed"):
        assert value.plot().axes
    if hasattr(value, "to_csv"):
        value.to_csv(tmp_path / "staff.csv")
        assert len((tmp_path / "staff.csv").read_text().splitlines()) == len(value.periods) + 1
