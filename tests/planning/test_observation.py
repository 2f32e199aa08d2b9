import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close


def test_both_estimators_have_the_spread_that_they_claim():
    random = np.random.default_rng(0)
    interarrivals, services = random.exponential(2.0, (300, 5000)), random.gamma(2.0, 0.5, (300, 5000))
    arrivals = np.cumsum(interarrivals, axis=1) - interarrivals
    found = jq.estimate_mean_in_system(arrivals, arrivals + jq.replay(interarrivals, services) + services)
    for result in (found.direct, found.indirect):
        assert_close(result.value.mean(), 0.875, 0.01)
        assert_close(result.value.std(), result.stderr.mean(), 0.12)
        assert 0.91 < np.mean((result.low < 0.875) & (result.high > 0.875)) < 0.99


def test_an_impossible_path_is_named():
    with pytest.raises(ValueError, match=r"arrived at 2\.0 departs earlier"):
        jq.estimate_mean_in_system([0, 2, 3], [1, 1.5, 4])


def test_a_window_in_which_nobody_stayed_has_an_upper_bound():
    direct = jq.estimate_mean_in_system([0, 5, 6], [1, 5, 6], start=2, end=10).direct
    assert direct.low == direct.value == 0 < direct.high < np.inf
