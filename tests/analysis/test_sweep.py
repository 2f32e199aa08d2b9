import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxq as jq
from tests.helpers import assert_close, compilations


def wait(load, scv):
    return jq.MG1(load, jq.from_scv(1.0, scv)).mean_wait()


def test_a_large_grid_with_gradients_compiles_once():
    load, scv = np.linspace(0.1, 0.9, 701), np.linspace(0, 3, 401)
    jq.sweep(lambda x: x, {"x": 1.0})  # The first sweep of a process tries a compiler option.
    with compilations() as seen:
        jq.sweep(wait, {"load": load / 2, "scv": scv}, grad=True)
        table = jq.sweep(lambda **k: wait(**k), {"load": load, "scv": scv}, grad=True)
    assert len(seen) == 1
    assert table.value.dims == ("load", "scv")
    assert_close(table.value.values, np.outer(load / (1 - load), 1 + scv) / 2)
    assert_close(table.d_value_d_load.values, np.outer(1 / (1 - load) ** 2, 1 + scv) / 2)


def test_dicts_arrays_fixed_values_and_looped_axes():
    def measures(load, distribution, power, extra):
        queue = jq.MG1(load, distribution)
        return {
            "wait": queue.mean_wait() + extra,
            "pair": load * np.array([1, 2]),
            "moment": distribution.moment(power),
        }

    distributions = [jq.Exponential(1.0), jq.Deterministic(1.0)]
    table = jq.sweep(
        measures, {"load": [0.5, 1.5], "distribution": distributions, "power": [2, 3], "extra": 1}, grad=True
    )
    assert table.pair.dims == ("load", "distribution", "power", "pair_dim_0")
    assert_close(table.wait.sel(power=2).values, [[2, 1.5], [np.inf, np.inf]])
    assert_close(table.moment.sel(load=0.5).values, [[2, 6], [1, 1]])
    assert_close(table.d_wait_d_load.sel(power=2).values, [[4, 2], [0, 0]])
    assert_close(table.d_pair_d_load.values[0, 0, 0], [1, 2])


def test_an_axis_of_capacities_is_looped_over():
    blocked = lambda capacity, rate: jq.MG1K(rate, jq.Exponential(1.0), capacity).prob_blocked()
    assert_close(jq.sweep(blocked, {"capacity": [1, 2], "rate": 1}).value.values, [1 / 2, 1 / 3])


def test_progress_and_empty_axes(capsys):
    jq.sweep(wait, {"load": [0.1, 0.2], "scv": [1]}, progress=True)
    assert "2 scenarios" in capsys.readouterr().err
    assert jq.sweep(wait, {"load": [], "scv": [1]}).value.shape == (0, 1)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "at least one axis"),
        ({"load": [[1.0]], "scv": 1}, "one-dimensional"),
        (dict.fromkeys(["load", "scv"], np.ones(10**7)), "memory"),
    ],
)
def test_a_bad_grid_is_named(grid, message):
    with pytest.raises(ValueError, match=message):
        jq.sweep(wait, grid)


def test_an_axis_of_distributions_can_be_selected_and_tabulated():
    distributions = [jq.Exponential(1.0), jq.Exponential(2.0), jq.Empirical([0.5, 1.5])]
    table = jq.sweep(
        lambda load, distribution: jq.MG1(load, distribution).mean_wait(),
        {"load": [0.5, 0.8], "distribution": distributions},
    )
    assert_close(table.value.sel(distribution=jq.Empirical([0.5, 1.5])).values, [0.625, 2.5])
    assert_close(table.value.sel(distribution=distributions[:2], load=0.5).values, [1, 1 / 6])
    frame = table.to_dataframe()
    assert_close(frame.value.xs(0.5, level="load").values, [1, 1 / 6, 0.625])
    assert list(frame.xs(0.5, level="load").index) == distributions


def test_numbers_among_text_stay_numbers():
    table = jq.sweep(lambda limit, x: x if limit == "none" else x * limit, {"limit": ["none", 2.5], "x": 2.0})
    assert_close(table.value.values, [2, 5])


def test_an_axis_of_distributions_can_be_saved(tmp_path):
    distributions = [jq.Exponential(1.0), jq.Deterministic(0.5)]
    jq.sweep(lambda distribution, x: distribution.mean * x, {"distribution": distributions, "x": [1.0, 3.0]}).to_netcdf(
        tmp_path / "table.nc"
    )
    saved = xarray.load_dataset(tmp_path / "table.nc")
    assert list(saved.distribution.values) == list(map(str, distributions))
    assert_close(saved.value, [[1, 3], [0.5, 1.5]])


def test_an_axis_of_populations_compiles_once():
    jq.sweep(lambda x: x, {"x": 1.0})
    with compilations() as seen:
        table = jq.sweep(lambda users: jq.ClosedNetwork([1.0] * 3, users).throughput(), {"users": np.arange(1, 101, 9)})
    assert len(seen) == 1
    assert_close(table.value, table.users / (table.users + 2))


def test_a_whole_axis_is_plain_for_a_function_that_needs_it_so():
    def waits(load, servers):
        return jq.MMc(load, 1.0, np.array([1, int(servers)])).mean_wait()

    table = jq.sweep(waits, {"load": [0.5], "servers": [1, 2]})
    assert_close(table.value[0], [[1, 1], [1, 1 / 15]])


def test_keywords_come_in_the_order_of_the_grid():
    def digits(**xs):
        int(xs["b"])
        return jnp.array(list(xs.values())) @ np.array([100, 10, 1])

    assert_close(jq.sweep(digits, {"a": [1], "b": [2], "c": [3]}).value.item(), 123)


def test_many_whole_axes_are_sorted_out_in_few_traces():
    traces, grid = [], {f"x{i}": 2 for i in range(20)}

    def total(kind, **xs):
        traces.append(kind)
        assert len(traces) < 100
        return sum(int(x) if kind == "plain" and i % 2 else x**2 for i, x in enumerate(xs.values()))

    table = jq.sweep(total, grid | {"kind": ["traced", "plain"], "x0": [1, 3]}, grad=True)
    assert_close(table.value, [[77, 57], [85, 65]])
    assert_close(table.d_value_d_x0, [[2, 2], [6, 6]])
    assert set(table) == {"value"} | {f"d_value_d_x{i}" for i in range(0, 20, 2)}
    traces.clear()
    with pytest.raises(TypeError, match="in a Python loop"):
        jq.sweep(lambda **xs: float(jnp.sin(total("traced", **xs))), grid)


def test_an_invalid_value_among_many_whole_axes_gives_nan():
    wait = lambda servers, speed, a, b: a * b * jq.MG1(0.5, jq.Exponential(speed)).mean_wait() * int(servers)
    table = jq.sweep(wait, {"servers": [2], "speed": [-1, 1], "a": 1, "b": 3})
    assert np.isnan(table.value[0, 0])
    assert_close(table.value[0, 1], 6.0)


def test_a_function_that_cannot_be_traced_is_told_to_loop():
    with pytest.raises(TypeError, match="in a Python loop"):
        jq.sweep(lambda load: float(load), {"load": [0.5, 0.7]})
