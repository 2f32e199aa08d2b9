import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close


def test_a_service_rate_for_each_class_makes_scenarios_and_says_so():
    with pytest.warns(jq.ScenarioWarning, match="service_rate has 3 values.*not as one for each class") as seen:
        queue = jq.PriorityMMc([0.5, 3, 4], [1.5, 2, 3], 6)
    assert seen[0].filename == __file__
    assert_close(queue.mean_wait()[1], jq.PriorityMMc([0.5, 3, 4], 2, 6).mean_wait())


@pytest.mark.parametrize(
    "make",
    [
        lambda rates: jq.TimeVaryingMG1([1, 2, 1], jq.Exponential(rates), 1.0),
        lambda rates: jq.TimeVaryingMGc([1, 2, 1], jq.Exponential(rates), 2, 1.0),
        lambda rates: jq.TimeVaryingMMc([1, 2, 1], 1.0, 2, 1.0, rates),
        lambda rates: jq.PriorityMMc([0.1, 0.2, 0.1], rates, 2),
    ],
)
def test_only_as_many_scenarios_as_periods_or_classes_are_doubted(make):
    make(np.ones(4))
    make(np.ones((3, 1)))
    with pytest.warns(jq.ScenarioWarning):
        make(np.ones(3))
