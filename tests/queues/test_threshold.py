import numpy as np
import pytest
from scipy import linalg, stats

import jaxq as jq
from tests.helpers import assert_close, stationary


def counts(rate, shape, scale, size):
    return stats.nbinom.pmf(np.arange(size), shape, 1 / (1 + rate * scale))


@pytest.mark.parametrize("threshold", [0, 1, 4])
def test_against_the_embedded_chain(threshold):
    size, slow_scales = 200, [0.3, 0.9]  # the second is unstable on its own
    queue = jq.ThresholdMG1(1.0, jq.Gamma(2.0, slow_scales), jq.Gamma(0.5, 0.8), threshold)
    pmf, sf, number, share, busy = (
        queue.number_pmf(3),
        queue.number_sf(3),
        queue.mean_in_system(),
        queue.fast_share(),
        queue.utilization(),
    )
    for row, scale in enumerate(slow_scales):
        chain = np.zeros((size, size))
        for state in range(size):
            start = max(state, 1)
            dist = (2.0, scale) if start <= threshold else (0.5, 0.8)
            chain[state, start - 1 :] = counts(1.0, *dist, size - start + 1)
        exact = stationary(chain)
        assert_close([pmf[row], sf[row]], [exact[:4], 1 - np.cumsum(exact[:4])], 1e-10)
        fast = exact[np.maximum(np.arange(size), 1) > threshold].sum()
        assert_close([number[row], share[row], busy[row]], [exact @ np.arange(size), fast, 1 - exact[0]], 1e-10)


def test_against_roughans_generating_function():
    k, z, slow, fast = 5, 0.7, (2.0, 0.6), (0.5, 0.8)
    a = counts(1.0, *slow, k + 1)
    visits = np.linalg.inv(np.eye(k) - linalg.toeplitz([a[1], a[0]] + [0] * (k - 2), a[1:]))
    p = (1 - a[0] * visits[0, 0]) / (a[0] * visits[-1, 0])  # as corrected in docs/papers.md
    f = lambda z: (visits[0] + p * visits[-1]) @ z ** np.arange(1, k + 1)
    slow_z, fast_z = ((1 + scale * (1 - z)) ** -shape for shape, scale in (slow, fast))
    m = (1 + (1.2 - 0.4) * f(1)) / (1 - 0.4)
    expected = (fast_z * (1 - z) + (fast_z - slow_z) * f(z)) / (fast_z - z) / m
    pmf = jq.ThresholdMG1(1.0, jq.Gamma(*slow), jq.Gamma(*fast), k).number_pmf(120)
    assert_close(pmf @ z ** np.arange(121), expected, 1e-11)


def test_an_overwhelmed_first_speed_and_an_unstable_second():
    queue = jq.ThresholdMG1(1.0, jq.Exponential(0.01), jq.Exponential([2.0, 0.5]), 400)
    assert_close(queue.slow_share(), [0.5 / 99.5, 0], 1e-10)  # The server never rests: the mean service time is 1.
    assert np.isfinite(queue.mean_wait()[0])
    assert queue.mean_wait()[1] == np.inf
