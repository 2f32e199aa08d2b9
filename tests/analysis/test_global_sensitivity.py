"""Sobol indices and scenarios, beside functions whose variances are known."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, compilations

CIRCLE = dict.fromkeys("abc", (-np.pi, np.pi))


def ishigami(a, b, c):
    return jnp.sin(a) * (1 + 0.1 * c**4) + 7 * jnp.sin(b) ** 2


def wait(rate, scv):
    return jq.MG1(rate, jq.from_scv(1.0, scv)).mean_wait()


def test_ishigami():
    alone, joint = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0]), 0.01 * np.pi**8 * 8 / 225
    exact = np.array([alone, alone + joint * np.array([1, 0, 1])]) / (alone.sum() + joint)
    first = jq.global_sensitivity(ishigami, CIRCLE)
    assert first.total_order == jq.global_sensitivity(ishigami, CIRCLE).total_order
    keys = list(jax.random.split(jax.random.key(0), 20))
    with compilations() as seen:
        others = [jq.global_sensitivity(ishigami, CIRCLE, key=key) for key in keys]
    assert len(seen) <= 1  # reading a key
    assert others[0].mean != others[1].mean
    for found in (first, *others):
        table = found.to_frame()
        assert_close(table[["first_order", "total_order"]].T, exact, 0, 0.02)
        assert np.all(exact >= table[["first_order_low", "total_order_low"]].T)
        assert np.all(exact <= table[["first_order_high", "total_order_high"]].T)
        assert_close(found.mean, 3.5, 1e-3)


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_a_sum_of_every_kind_of_input(unit):
    inputs = {"a": (1e6, 1e6 + 12**0.5), "n": 3, "b": stats.norm(-5, 2), "c": jq.Gamma(3.0, 1.0), "d": stats.poisson(2)}
    found = jq.global_sensitivity(lambda a, b, c, d, n: unit * (a + b + c + d + len(range(n))), inputs)
    assert list(found.first_order) == list("abcd")
    for indices in (found.first_order, found.total_order):
        assert_close(list(indices.values()), [0.1, 0.4, 0.3, 0.2], 0, 0.005)
    assert_close(found.mean / unit - 1e6, 3**0.5 + 3, 1e-3)


def test_unstable_scenarios(tmp_path):
    with pytest.warns(jq.EstimateWarning, match="infinite in 20% .* ranks"):
        found = jq.global_sensitivity(wait, {"rate": (0.2, 1.2), "scv": (1.0, 1.001)})
    found = pickle.loads(pickle.dumps(found))
    assert_close([found.mean, found.prob_infinite], [np.inf, 0.2], 2e-3)
    assert_close(found.quantile([0.3, 0.6, 0.9]), [1.0, 4.0, np.inf], 5e-3)
    assert_close(list(found.total_order.values()), [1, 0], 0, 0.005)
    assert "Warning: The answer is infinite" in repr(found)
    found.plot(tmp_path / "indices.svg")
    assert "20% are infinite" in (tmp_path / "indices.svg").read_text()


def test_an_array_of_answers():
    with pytest.warns(jq.EstimateWarning, match="same in every scenario"):
        found = jq.global_sensitivity(lambda a, b: jnp.stack([a, a * b, 1.0]), {"a": (-1, 1), "b": (-1, 1)})
    assert_close([found.first_order["a"], found.total_order["b"]], [[1, 0, 0], [0, 1, 0]], 0, 0.01)
    assert_close(found.to_frame().loc["[1]", "b"].total_order, 1, 0.01)
    assert_close(found.quantile([0.75]), [[0.5, 0.1867, 1]], 0.02)
    assert len(found.plot().axes) == 6


def test_rough_indices_get_a_warning():
    with pytest.warns(jq.EstimateWarning, match="extreme scenarios"):
        jq.global_sensitivity(wait, {"rate": (0.2, 0.999999), "scv": (0.5, 2.0)})
    with pytest.warns(jq.EstimateWarning, match="Raise draws"):
        jq.global_sensitivity(ishigami, CIRCLE, draws=20)


def test_scenarios_are_evenly_spread():
    drawn = jq.scenarios({"u": (2, 6), "k": 3, "e": jq.Exponential(2.0), "n": stats.norm(1, 2)})
    assert list(drawn) == ["u", "k", "e", "n"]
    assert np.array_equal(drawn["k"], np.full(1024, 3))
    for shares in ((drawn["u"] - 2) / 4, -np.expm1(-2 * drawn["e"]), stats.norm.cdf(drawn["n"], 1, 2)):
        assert np.array_equal(np.sort(np.floor(1024 * shares)), np.arange(1024))
    assert abs(np.corrcoef(drawn["u"], drawn["n"])[0, 1]) < 0.01
    assert abs(np.corrcoef(*(jq.scenarios({name: (2, 6)}, 1000)[name] for name in "uv"))[0, 1]) < 0.1
    mean_square = lambda high: jnp.mean(jq.scenarios({"u": (0, high)}, key=KEY)["u"] ** 2)
    assert_close(jax.jit(jax.grad(mean_square))(3.0), 2.0, 1e-4)


KEY = jax.random.key(1)


def test_a_robust_decision_is_the_newsvendors():
    demand = jq.scenarios({"demand": stats.norm(100, 10)})["demand"]
    best = jq.minimize(lambda stock: stock + 5 * jnp.maximum(demand - stock, 0).mean(), 90.0)
    assert_close(best.x, stats.norm.ppf(0.8, 100, 10), 1e-3)


@pytest.mark.parametrize(
    ("rate", "error", "message"),
    [
        ((0.8, 0.5), ValueError, "range of 'rate' is empty"),
        ((0.5, 0.5), ValueError, "range of 'rate' is empty"),
        ((0.5, np.inf), ValueError, "range of 'rate' must be finite"),
        (([0.1, 0.2], 0.5), ValueError, "two single numbers"),
        ([0.1, 0.2, 0.3], TypeError, "'rate' must be a .* Empirical"),
        ("high", TypeError, "'rate' must be a"),
        (np.nan, ValueError, "'rate' is NaN"),
        (stats.gamma, TypeError, "without its parameters"),
        (stats.norm(0, -1), ValueError, "not finite"),
        (stats.norm([0, 1], 1), ValueError, "arrays of parameters"),
        (stats.norm(0.2, 0.2), ValueError, "NaN in 15.9% .* arrival_rate must be non-negative"),
    ],
)
def test_a_bad_input(rate, error, message):
    with pytest.raises(error, match=message):
        jq.global_sensitivity(wait, {"rate": rate, "scv": (0.5, 2.0)})


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({}, {}, "at least one input"),
        ({"rate": 0.5, "scv": 1}, {}, "Every input is a fixed number"),
        ({"rate": (0, 1), "csv": 1}, {}, "no use for 'csv'"),
        ({"rate": (0, 1)}, {}, "missing a required argument: 'scv'"),
        ({"rate": (0, 1), "scv": 1}, {"draws": 4}, "draws must be"),
        ({"rate": (0, 1), "scv": 1}, {"level": [0.9, 0.95]}, "one number"),
    ],
)
def test_a_bad_call(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        jq.global_sensitivity(wait, inputs, **options)


def test_keywords_come_in_the_order_given():
    found = jq.global_sensitivity(lambda **xs: next(iter(xs.values())), {"web": (0, 1), "app": 2.0, "db": (0, 1)})
    np.testing.assert_allclose([found.total_order["web"], found.total_order["db"]], [1, 0], atol=0.01)
