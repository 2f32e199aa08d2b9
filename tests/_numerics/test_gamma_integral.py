import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxq._numerics import gamma_integral as module
from tests.helpers import assert_close


def exact(linear, bend, growth):
    """The log integral as an upper or a lower incomplete gamma function."""
    with mp.workdps(60):
        linear, bend, growth = map(mp.mpf, (linear, bend, growth))
        x = bend / growth**2
        order = linear / growth + x
        part = mp.gammainc(order, x) if growth > 0 else mp.gammainc(order, 0, x)
        return float(x - order * mp.log(x) + mp.log(part / abs(growth)))


def found(cases):
    return np.asarray(jax.jit(jax.vmap(lambda row: module.gamma_integral(*row)[0]))(np.array(cases)))


ORDERS, PLACES = [1e-6, 1e-3, 0.1, 1.0, 2.5, 30.0, 2000.0], [1e-100, 1e-30, 1e-9, 1e-3, 0.5, 1.0, 1.1, 30.0, 1e4]
UPPER = [(order - x, x, 1.0) for order, ratio in itertools.product(ORDERS, PLACES) for x in [order * ratio]]
LOWER = [(x - order - 1, x, -1.0) for order, ratio in itertools.product(ORDERS, PLACES) for x in [order * ratio]]


@pytest.mark.parametrize("cases", [UPPER, LOWER], ids=["upper", "lower"])
def test_extremes_are_right_or_nan(cases):
    values, right = found(cases), np.array([exact(*case) for case in cases])
    answered = ~np.isnan(values)
    assert_close(values[answered], right[answered], 1e-14, 1e-8)
    # Only a long plateau that ends in a cliff, or a peak very far out, is too much for the rule.
    assert all(bend < 1e-90 or abs(linear) + bend < 1e-5 for linear, bend, _ in np.array(cases)[~answered])


def test_too_few_nodes_are_noticed(monkeypatch):
    monkeypatch.setattr(module, "_NODES", 8)
    assert np.isnan(found([(5.0, 95.0, 1.0), (-3.0, 2.0, -1.0)])).all()
