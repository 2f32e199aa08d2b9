"""`fit` beside regression formulas, SciPy's searches, and data whose parameters are known."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxq as jq
from benchmarks.fit_coverage import KINDS, coverage
from tests.helpers import assert_close, compilations

RATES = np.linspace(1.0, 9.0, 60)
TRUTH = {"mean": 0.1, "scv": 2.0}
START = {"mean": 0.05, "scv": 1.0}


def sojourn(x, rate):
    return jq.MG1(rate, jq.from_scv(x["mean"], x["scv"])).mean_sojourn()


def by_hand(mean, scv, rate=RATES):
    return mean + rate * mean**2 * (1 + scv) / (2 * (1 - rate * mean))


def noisy(seed=0, spread=0.1):
    return by_hand(**TRUTH) * np.random.default_rng(seed).gamma(spread**-2, spread**2, len(RATES))


def line(x, t):
    return x[0] + x[1] * t


def warned(match, *args, **options):
    with pytest.warns(jq.EstimateWarning) as caught:
        found = jq.fit(*args, **options)
    assert found.warnings == [str(each.message) for each in caught]
    assert any(match in message for message in found.warnings), found.warnings
    return found


@pytest.mark.parametrize("loss", ["relative", "squares", "robust"])
@pytest.mark.parametrize("start", [(0.05, 1.0), (0.5, 1.0), (100.0, 30.0), (1e-6, 0.0), (0.111, 400.0)])
def test_exact_data_give_the_parameters_from_any_start(start, loss):
    found = jq.fit(sojourn, dict(zip(TRUTH, start, strict=True)), by_hand(**TRUTH), args=(RATES,), loss=loss)
    assert found.converged
    assert_close(list(found.x.values()), list(TRUTH.values()), 1e-7)
    assert_close(found.fitted, by_hand(**TRUTH), 1e-7)


def test_the_default_loss_solves_the_quasi_likelihood_equations():
    observed = noisy()
    found = jq.fit(sojourn, START, observed, args=(RATES,))

    def scores(x):
        slopes = [by_hand(*(x + 1e-20j * axis)).imag * 1e20 for axis in np.eye(2)]
        return slopes @ ((observed - by_hand(*x)) / (by_hand(*x) + observed.mean() / 4) ** 2)

    assert_close(list(found.x.values()), optimize.fsolve(scores, [0.1, 2.0]), 1e-5)


@pytest.mark.parametrize("size", [1, 3, 100])
def test_the_intervals_are_bell_and_mccaffreys(size):
    """From the definition, with whole matrices."""
    random = np.random.default_rng(size)
    t, weights, groups = random.gamma(2, 1, 600), random.uniform(1, 3, 600), random.permutation(600) // size
    y = t - 1 + random.normal(size=600) * (1 + t) + random.normal(size=600)[groups]
    found = jq.fit(line, [0.0, 0.0], y, args=(t,), weights=weights, groups=groups, loss="squares", level=0.9)

    design = np.column_stack([np.ones(600), t]) * np.sqrt(weights)[:, None]
    bread = np.linalg.inv(design.T @ design)
    rest, best = np.eye(600) - design @ bread @ design.T, bread @ design.T @ (y * np.sqrt(weights))
    assert_close(found.x, best, 1e-6)
    for place in range(2):
        members = [np.flatnonzero(groups == group) for group in range(600 // size)]
        vectors = np.array(
            [rest[:, m] @ np.linalg.solve(linalg.sqrtm(rest[np.ix_(m, m)]), design[m] @ bread[place]) for m in members]
        )
        gram, stderr = vectors @ vectors.T, np.linalg.norm(vectors @ (y * np.sqrt(weights)))
        assert_close(found.stderr[place], stderr, 1e-5)
        margin = stats.t.ppf(0.95, np.trace(gram) ** 2 / np.sum(gram**2)) * stderr
        assert_close(found.high[place] - best[place], margin, 1e-3 if size == 1 else 1e-5)


def test_a_new_data_set_does_not_compile_and_units_do_not_matter():
    def both(x, rate, unit):
        return {"load": rate * x["mean"], "time": unit * sojourn(x, rate)}

    load = 0.1 * RATES * np.random.default_rng(1).normal(1, 0.02, 60)
    first = jq.fit(both, START, {"time": 3 * noisy(), "load": load}, args=(RATES, 3.0))
    with compilations() as seen:
        second = jq.fit(both, START, pd.DataFrame({"load": load, "time": 1e6 * noisy(), "x": "a"}), args=(RATES, 1e6))
    assert not seen
    assert_close(second.to_frame(), first.to_frame(), 1e-5)
    for axis in (0, 1):
        stacked = lambda x, rate, axis=axis: jnp.stack(list(both(x, rate, 1e6).values()), axis)
        third = jq.fit(stacked, START, np.stack([load, 1e6 * noisy()], axis), args=(RATES,))
        assert_close(third.to_frame(), first.to_frame(), 1e-5)
    # The precise measure counts for more.
    assert first.stderr["mean"] < 0.4 * jq.fit(sojourn, START, noisy(), args=(RATES,)).stderr["mean"]


def test_a_table_with_gaps_and_zeros():
    table = pd.DataFrame({"rate": RATES, "time": noisy(), "day": np.arange(60) % 10, "calls": 5}).convert_dtypes()
    table.index = pd.date_range("2026-03-02", periods=60, freq="h")
    table.iloc[3, 1] = table.iloc[4, 0] = table.iloc[4, 1] = table.iloc[5, 0] = pd.NA
    table.iloc[6, 0], table.iloc[6, 3], table.iloc[7, 1] = -1, 0, 0.0
    options = {"weights": "calls", "groups": table.day.astype(str)}
    model = lambda x, rows: sojourn(x, rows.rate)
    found = warned("NaN for row 2026-03-02 05:00:00", model, START, table.time, args=(table,), **options)
    kept, values = ~np.isin(np.arange(60), [3, 4, 5, 6]), table.time.to_numpy(float, na_value=np.nan)
    with warnings.catch_warnings(action="ignore"):
        expected = jq.fit(sojourn, START, values[kept], args=(RATES[kept],), groups=np.arange(60)[kept] % 10)
    assert_close(found.to_frame(), expected.to_frame(), 1e-5)
    assert list(np.isnan(found.fitted[3:8])) == [False, True, True, True, False]


def test_a_column_that_the_model_does_not_read_is_no_sign_of_a_bad_fit():
    table = pd.DataFrame({"rate": np.linspace(4, 5, 60)})
    table["time"] = noisy(spread=0.3) / by_hand(**TRUTH) * by_hand(**TRUTH, rate=table.rate)
    model = lambda x, rows: {"time": x * by_hand(**TRUTH, rate=rows["rate"])}
    assert jq.fit(model, 2.0, table, args=(table,)).warnings == []


def test_a_model_may_use_numpy_on_its_inputs_or_have_only_a_reverse_derivative():
    twice = jax.custom_vjp(lambda x: 2 * x)
    twice.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    model = lambda x, rows: twice(x) * np.sqrt(rows.t.to_numpy())
    assert_close(jq.fit(model, 1.0, 6 * RATES**0.5, args=(pd.DataFrame({"t": RATES}),)).x, 3.0, 1e-8)


def test_a_prediction_is_the_function_at_the_ends_of_its_interval():
    wait = lambda x, rate: jq.MG1(rate, jq.Exponential(1 / x)).mean_sojourn()
    found = jq.fit(wait, 0.05, noisy() / by_hand(**TRUTH) * by_hand(0.1, 1.0), args=(RATES,))
    rates = np.array([5.0, 9.5, 1 / found.x - 1e-3, 11.0])
    with pytest.warns(jq.EstimateWarning) as caught:
        predicted = found.predict(lambda x: {"time": wait(x, rates), "spare": -x, "whole": jnp.floor(x / found.x)})
    assert ["no upper bound" in str(each.message) for each in caught] == [False, True]
    assert_close(predicted.low["time"], [*by_hand(found.low, 1.0, rates[:3]), np.inf], 1e-7)
    assert_close(predicted.high["time"], [*by_hand(found.high, 1.0, rates[:2]), np.inf, np.inf], 1e-7)
    assert_close([predicted.low["spare"], predicted.stderr["spare"]], [-found.high, found.stderr], 1e-7)
    assert (predicted.low["whole"], predicted.high["whole"]) == (0, 1)
    assert found.predict(lambda x: x, level=0.5).high < found.high


def test_parameters_that_cannot_be_told_apart():
    model = lambda x, rate: sojourn({"mean": x["work"] / x["speed"], "scv": x["scv"]}, rate) + 0 * x["unused"]
    start = {"work": 1.0, "speed": 20.0, "scv": 1.0, "unused": 1.0}
    for observed in (by_hand(**TRUTH), noisy()):
        found = warned("cannot tell speed and work apart", model, start, observed, args=(RATES,))
        assert "nothing about unused" in found.warnings[0]
        assert list(np.isinf(found.to_frame().stderr)) == [True, True, False, True]
    plain = jq.fit(sojourn, START, noisy(), args=(RATES,))
    assert_close(found.predict(lambda x: x["work"] / x["speed"]).stderr, plain.stderr["mean"], 1e-4)
    with pytest.warns(jq.EstimateWarning, match="do not determine"):
        assert found.predict(lambda x: x["work"]).high == np.inf
    narrow = np.linspace(4.99, 5.01, 60)
    observed = noisy() / by_hand(**TRUTH) * by_hand(**TRUTH, rate=narrow)
    warned("cannot tell mean and scv apart", sojourn, TRUTH, observed, args=(narrow,))


@pytest.mark.parametrize(
    ("model", "rows"), [(lambda x, t: x * t, 60), (lambda x, t: x + 0 * t, 60), (lambda x, t: x * t**0.5, 10)]
)
def test_a_model_that_does_not_fit(model, rows):
    order = np.random.default_rng(0).permutation(np.linspace(0, 59, rows).astype(int))
    found = warned("does not fit", model, 1.0, noisy(spread=0.03)[order], args=(RATES[order],))
    assert found.high - found.low > 0.4 * found.x


def test_correlated_rows_are_noticed():
    random = np.random.default_rng(0)
    rates, drift = random.uniform(2, 8, 600), np.convolve(random.normal(0, 0.02, 619), np.ones(20), "valid")
    observed = by_hand(0.1, 2.0, rates) * np.exp(drift)
    model = lambda x, rate: x * by_hand(0.1, 2.0, rate)
    found = warned("neighbouring rows are correlated", model, 2.0, observed, args=(rates,))
    assert_close(found.stderr, 0.02 * 20 / 600**0.5, 0.5)


def test_outliers_and_overloads():
    observed, rates = noisy(spread=0.05), RATES.copy()
    observed[[10, 30]] *= 30
    assert abs(warned("pulled by rows 10 and 30", sojourn, START, observed, args=(RATES,)).x["scv"] - 2) > 1
    rates[20] = 12.0
    warned("held back by row 20", sojourn, START, noisy(spread=0.05), args=(rates,))
    found = warned("no weight to rows 10, 20 and 30", sojourn, START, observed, args=(rates,), loss="robust")
    assert found.converged
    assert all(found.low[name] < value < found.high[name] for name, value in TRUTH.items())
    assert found.plot().axes


@pytest.mark.parametrize(("count", "rate"), [(1, 20.0), (6, 12.0)])
def test_overloaded_rows_that_the_model_could_match(count, rate):
    observed, rates = noisy(), RATES.copy()
    observed[20 : 20 + count], rates[20 : 20 + count] = 5.0, rate
    held = warned("held back by row", sojourn, START, observed, args=(rates,))
    with pytest.warns(jq.EstimateWarning, match="may be far off"):
        held.predict(lambda x: x["mean"])
    found = warned("no weight to row", sojourn, START, observed, args=(rates,), loss="robust")
    assert_close(found.x["mean"], 0.1, 0.03)


def test_a_prediction_with_steps_and_a_slope():
    found = jq.fit(sojourn, START, noisy(), args=(RATES,))
    smooth = found.predict(lambda x: 1e5 * x["mean"])
    stepped = found.predict(lambda x: jnp.ceil(1e5 * x["mean"]) + x["mean"])
    assert_close([stepped.high - stepped.low, stepped.stderr], [smooth.high - smooth.low, smooth.stderr], 0.1)


def test_placeholders_and_empty_measures():
    observed = {"time": np.where(np.arange(60) == 7, -1, noisy()), "load": np.full(60, np.nan)}
    model = lambda x, rate: {"time": sojourn(x, rate), "load": rate * x["mean"]}
    found = warned("time is -1 in row 7", model, START, observed, args=(RATES,))
    assert found.warnings[0] == "There is no usable observation of load."


@pytest.mark.parametrize("lower", [None, 0.0])
def test_a_parameter_at_the_edge_of_its_range(lower):
    observed = by_hand(0.1, -0.2)
    found = warned("scv is at a bound", sojourn, START, observed, args=(RATES,), lower=lower, loss="squares")
    best = optimize.minimize_scalar(lambda m: np.sum((by_hand(m, 0.0) - observed) ** 2), bounds=(0.05, 0.11))
    assert found.converged
    assert_close([found.x["mean"], found.x["scv"], found.low["scv"]], [best.x, 0, 0], 1e-3, 1e-6)


def test_a_fixed_parameter_and_the_result_as_a_whole(tmp_path):
    found = jq.fit(sojourn, {"scv": 1.0, "mean": 0.05}, noisy(), args=(RATES,), lower={"scv": 2}, upper={"scv": 2})
    found = pickle.loads(pickle.dumps(found))
    assert list(found.to_frame().loc["scv"]) == [2, 0, 2, 2]
    assert [row.split()[0] for row in repr(found).splitlines()] == ["Fit", "parameter", "scv", "mean"]
    assert_close(found.predict(lambda x: x["mean"] * x["scv"]).high, 2 * found.high["mean"], 1e-9)
    found.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"observed": np.ones(59)}, ValueError, r"shape \(59,\).*shape \(60,\)"),
        ({"observed": {"wait": np.ones(60)}}, ValueError, "dict of 'wait', but the model returns one array"),
        ({"model": lambda x, t: {"a": t}, "observed": {"b": RATES}}, ValueError, "returns 'a', but observed has 'b'"),
        ({"model": lambda x, t: (t, t)}, TypeError, "an array or a dict"),
        ({"observed": np.where(RATES < 1.2, 1.0, np.nan)}, ValueError, "too few rows: 2 usable"),
        ({"observed": ["a"] * 60}, TypeError, "observed must be"),
        ({"observed": pd.Series(pd.to_timedelta(RATES, "s"))}, TypeError, "total_seconds"),
        ({"observed": np.full(60, np.inf)}, ValueError, "infinite value"),
        ({"weights": np.ones(3)}, ValueError, "weights has shape"),
        ({"weights": 1 - RATES}, ValueError, "non-negative.*rows 1, 2"),
        ({"groups": "day"}, ValueError, "no table .* has such a column"),
        ({"groups": np.zeros(60)}, ValueError, "only one label"),
        ({"groups": [None, *range(59)]}, ValueError, "no label for row 0"),
        ({"lower": {"means": 0}}, ValueError, "means"),
        ({"lower": 1, "upper": 1}, ValueError, "nothing to fit"),
        ({"lower": {"mean": 5}}, ValueError, "a queue is unstable"),
        ({"args": (-RATES,)}, ValueError, "arrival_rate must be"),
        ({"loss": "log"}, ValueError, "'relative', 'squares', 'robust'"),
        ({"level": 95}, ValueError, "level must be"),
        ({"observed": pd.Series(RATES), "args": (pd.Series(RATES)[::-1],)}, ValueError, "different orders"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        jq.fit(**{"model": sojourn, "x0": START, "observed": noisy(), "args": (RATES,)} | changes)


def test_it_is_refused_inside_a_transformation():
    with pytest.raises(TypeError, match="Loop over"):
        jax.jit(lambda y: jq.fit(sojourn, START, y, args=(RATES,)).x)(noisy())


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_coverage(kind):
    shares, warned = coverage(KINDS[kind], 300)
    assert all(0.92 <= share <= 0.98 for share in shares.values()), shares
    assert warned < 0.05
