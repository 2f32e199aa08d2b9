import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, stationary

SIZES = np.arange(60)


@pytest.mark.parametrize(
    ("batch", "probs"),
    [
        (jq.Batch([0.2, 0.3, 0.0, 0.5]), [0.2, 0.3, 0.0, 0.5]),
        (jq.Batch.geometric(1.5), stats.geom.pmf(SIZES, 1 / 1.5)),
        (jq.Batch.poisson(1.7), stats.poisson.pmf(SIZES, 1.7)),
    ],
)
def test_against_a_markov_chain(batch, probs):
    rate, size = 0.3, 200
    pmf = stationary(np.eye(size, k=-1) + sum(rate * p * np.eye(size, k=k) for k, p in enumerate(probs)))
    starts, customers = rate * (1 - probs[0]), rate * np.dot(probs, np.arange(len(probs)))
    leaves_empty = pmf[1] / customers
    between_departures = 2 + leaves_empty * (2 / starts + 2 / starts**2)
    expected = {
        "mean_in_system": pmf @ np.arange(size),
        "prob_wait": 1 - pmf[0] * starts / customers,
        "mean_idle_period": 1 / starts,
        "idle_period_second_moment": 2 / starts**2,
        "mean_busy_period": (1 - pmf[0]) / (pmf[0] * starts),
        "departure_scv": between_departures * customers**2 - 1,
    }
    for queue in (
        jq.BatchMG1(rate, jq.Exponential(1.0), batch),
        jq.approx.KLB(jq.Exponential(rate), jq.Exponential(1.0), batch),
    ):
        assert_close([getattr(queue, name)() for name in expected], list(expected.values()), 1e-10)


def test_general_service_against_a_simulation():
    random = np.random.default_rng(0)
    sizes = random.poisson(2.0, 300_000)
    arrivals = np.repeat(np.cumsum(random.exponential(4.0, len(sizes))), sizes)
    waits = jq.replay(np.diff(arrivals), random.gamma(4.0, 0.25, len(arrivals)))
    assert_close(jq.BatchMG1(0.25, jq.Gamma(4.0, 0.25), jq.Batch.poisson(2.0)).mean_wait(), waits.mean(), 0.02)


def test_bad_batches_are_named():
    with pytest.raises(ValueError, match="every batch is empty"):
        jq.Batch([1.0])
    with pytest.raises(TypeError, match=r"Batch\.geometric"):
        jq.BatchMG1(1.0, jq.Exponential(1.0), 3)
