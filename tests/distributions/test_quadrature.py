import mpmath as mp
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.measure import elementwise, measure
from tests.helpers import assert_close
from tests.oracles import lognormal_laplace, pareto_laplace, weibull_laplace

SIZES, ANGLES = [1e-5, 0.03, 0.9, 1.1, 7.0, 90.0, 1e4], [0.0, 0.8, np.pi / 2]
POINTS = np.outer(SIZES, np.exp(1j * np.array(ANGLES))).ravel()
transforms = measure(lambda self: elementwise(self._transforms, POINTS))

CASES = [
    *((jq.LogNormal(0.0, sigma), lognormal_laplace, sigma) for sigma in (0.05, 0.3, 1.0, 2.5)),
    *((jq.Weibull(shape, 1.0), weibull_laplace, shape) for shape in (0.3, 0.7, 2.0, 10.0)),
    *((jq.Pareto(shape, 1.0), pareto_laplace, shape) for shape in (1.25, 3.0, 30.5)),
]


@pytest.mark.parametrize(("dist", "oracle", "parameter"), CASES, ids=[repr(case[0]) for case in CASES])
def test_transforms_match_mpmath_up_the_imaginary_axis(dist, oracle, parameter):
    value, first, second = map(np.asarray, transforms(dist))
    with mp.workdps(40):
        exact = [oracle(parameter, mp.mpc(s)) for s in POINTS]
        assert_close(value, [complex(f) for f in exact], 1e-12, 5e-14)
        assert_close(first, [complex((1 - f) / s) for f, s in zip(exact, POINTS, strict=True)], 1e-12)
    assert_close(POINTS * second + first, np.full(len(POINTS), dist.mean), 1e-12)
    on_real_axis = np.array([float(f.real) for f in exact[:: len(ANGLES)]])
    assert_close(dist.laplace(SIZES), on_real_axis, 1e-9, 1e-250)


def test_infinite_moments():
    dist = jq.Pareto([0.5, 1.5, 2.5], 1.0)
    assert_close([dist.mean, dist.scv, dist.laplace(0.0)], [[np.inf, 3, 5 / 3], [np.inf, np.inf, 0.8], [1, 1, 1]])
    assert_close(jq.MG1(0.1, dist).mean_wait(), [np.inf, np.inf, 0.3])
    assert_close(jq.MG1(0.0, dist).mean_wait(), [0, 0, 0])
