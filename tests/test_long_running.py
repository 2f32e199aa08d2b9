"""What a service needs: data of any length share compiled code, and memory neither piles up nor outgrows the job."""

import contextlib
import gc
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq._jax import releasing
from tests.helpers import assert_close, compilations, in_new_process, long
from tests.tables import ARGUMENTS, measures_of

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


def sample(length, seed=0):
    return np.random.default_rng([length, seed]).gamma(2.0, 0.3, length)


def in_a_mixture(x):
    return jq.Mixture([0.5, 0.5], [jq.Shifted(jq.Empirical(x), 0.1), jq.Exponential(2.0)])


# Each takes a sample. Under `jit` nothing is filled out, which gives the answer to compare with.
SHARING = {
    "moments": lambda x: jq.Empirical(x).moment(3),
    "quantile": lambda x: jq.Empirical(x, x).quantile(np.array([0.0, 0.5, 1.0])),
    "GIM1": lambda x: jq.GIM1(jq.Empirical(x).scaled(2.0), 1.0).mean_wait(),
    "inside others": lambda x: jq.MG1(1.0, in_a_mixture(x)).mean_wait(),
    "replay": lambda x: jq.replay(x[::-1] / 1.5, x, 2),
    "samples": lambda x: (jq.sample_quantile(x, 0.99), jq.tail_mean(x, 0.9)),
    "percentile": lambda x: jq.MG1(1.0, jq.Empirical(x)).wait_quantile(0.95),
    "patience": lambda x: jq.ImpatientMMc(10.0, 1.0, 10, jq.Empirical(x)).prob_abandon(),
    "schedule": lambda x: jq.TimeVaryingMMc(3 * x, 1.0, 3, 0.5, 0.2, states=64).mean_in_queue(),
    "one server's schedule": lambda x: jq.TimeVaryingMG1(x, jq.Exponential(1.0), 0.5).mean_wait(),
}


@pytest.mark.parametrize("name", [name if i < 6 else long(name) for i, name in enumerate(SHARING)])
def test_nearby_lengths_share_compiled_code_and_keep_their_answers(name):
    SHARING[name](sample(50))
    with compilations() as seen:
        found = [SHARING[name](sample(length)) for length in (61, 64, 53)]
    assert not seen
    assert_close(found[-1], jax.jit(SHARING[name])(sample(53)), 1e-8)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_any_schedule_keeps_its_answers_when_it_is_filled_out(seed, monkeypatch):
    """Each field is one number, one a period, or a batch of either."""
    random, periods = np.random.default_rng(seed), 5 + seed % 3
    shapes = [(), (periods,), (2, 1), (2, periods)]
    first, second, third, fourth = (random.uniform(0.5, 2, shapes[random.integers(4)]) for _ in range(4))
    fields = [first, second, third, fourth]
    fields[seed % 4] = random.uniform(0.5, 2, periods)
    if seed % 3:
        model = jq.TimeVaryingMMc(*fields, 0.3, seed % 5, cyclic=seed % 2 == 0)
    else:
        model = jq.TimeVaryingMG1(fields[0], jq.Gamma(2.0, 0.3), *fields[1:3], seed % 2)
    calls = [(name, *map(ARGUMENTS.get, needed)) for name, needed in measures_of(type(model)).items()][seed % 2 :: 2]
    found = [getattr(model, name)(*arguments) for name, *arguments in calls]
    monkeypatch.setattr(type(model), "_with_fillers", lambda self: self)
    for (name, *arguments), value in zip(calls, found, strict=True):
        assert_close(value, getattr(model, name)(*arguments), 1e-7, 1e-9)


def test_a_sample_keeps_its_own_values_and_gradient():
    x = sample(37)
    distribution = pickle.loads(pickle.dumps(jq.Empirical(x)))
    assert_close(jax.tree.leaves(distribution)[0], x)
    assert_close(jax.grad(lambda x: jq.Empirical(x).moment(2))(x), 2 * x / 37)


@pytest.mark.long
def test_searches_and_sweeps_share_it_too():
    def job(x):
        wait = lambda speed: jq.MG1(1.0, jq.Empirical(x).scaled(1 / speed)).mean_wait()
        speed = jq.solve(wait, 0.2, 0.1, 10.0).x
        assert_close(jq.sweep(wait, {"speed": [speed, 2.0]}).value[0], 0.2, 1e-9)
        jq.minimize(lambda speed: wait(speed) + speed, 2.0)
        jq.estimate(lambda service: jq.MG1(1.0, service).mean_wait(), x)

    job(sample(700))
    with compilations() as seen:
        job(sample(811))
    assert not seen


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def check_releasing():
    """Every length compiles, in two threads, and some of them in the middle of a trace."""

    def total(length):
        def traced(x):
            with jax.ensure_compile_time_eval():
                ones = jnp.ones(length)
            return jq.Empirical(x * ones).mean

        assert_close(jax.jit(traced)(np.arange(float(length))), (length - 1) / 2)
        return releasing.memory_maps()

    with ThreadPoolExecutor(2) as pool:
        first = list(pool.map(total, range(2, 22)))
        start, each = first[-1], (first[-1] - first[3]) / 16  # The maps for a length depend on JAX's version.
        jax.monitoring.register_event_duration_secs_listener(releasing.Releaser(start + int(40 * each)))
        maps = list(pool.map(total, range(22, 112)))
    assert max(maps) - start < 60 * each


@on_linux
@pytest.mark.long
def test_programs_are_released_before_the_limit():
    in_new_process(check_releasing)


def check_a_thousand_lengths(is_compiled):
    wait = lambda x: jq.MG1(1.0, jq.Empirical(x)).wait_quantile(0.95)
    if is_compiled:  # The user's own `jit` compiles for every length.
        wait = jax.jit(lambda x: jq.GIM1(jq.Empirical(x), 2.5).mean_wait())
    memory, maps = [], []
    for length in np.random.default_rng(0).permutation(np.arange(500, 1500)):
        assert 0 < wait(sample(length)) < 10
        memory.append(megabytes())
        maps.append(releasing.memory_maps())
    print(f"{max(memory[:500]):.0f} MB in the first half, {max(memory[500:]):.0f} MB in the second; {max(maps)} maps")
    assert max(maps) < 30_000
    assert max(memory[500:]) < 1.1 * max(memory[:500])


@on_linux
@pytest.mark.long
@pytest.mark.parametrize("is_compiled", [False, True])
def test_memory_levels_off_over_a_thousand_lengths(is_compiled):
    print(in_new_process(check_a_thousand_lengths, is_compiled, timeout=1800))


# Every place where a model takes a distribution, whose mean here is 0.6.
TAKING = {
    "itself": lambda d: d,
    "MG1": lambda d: jq.MG1(1.0, d),
    "GIM1": lambda d: jq.GIM1(d, 2.5),
    "GIG1 service": lambda d: jq.GIG1(jq.Gamma(2.0, 0.5), d),
    "GIG1 both": lambda d: jq.GIG1(d.scaled(1.5), d),
    "MG1K": lambda d: jq.MG1K(1.0, d, 50),
    "ThresholdMG1": lambda d: jq.ThresholdMG1(1.0, d.scaled(2.0), d, 10),
    "BatchMG1": lambda d: jq.BatchMG1(0.5, d, jq.Batch.geometric(2.0)),
    "PriorityMG1": lambda d: jq.PriorityMG1([0.5, 0.5], [d, d]),
    "VacationMG1": lambda d: jq.VacationMG1(1.0, d, d),
    "BreakdownMG1": lambda d: jq.BreakdownMG1(1.0, d, 0.1, d),
    "FiniteSourceMG1": lambda d: jq.FiniteSourceMG1(50, 0.02, d),
    "ProcessorSharing": lambda d: jq.ProcessorSharing(1.0, d),
    "GIMc": lambda d: jq.GIMc(d, 0.1, 20),
    "GIGc": lambda d: jq.GIGc(d.scaled(0.3), d, 5),
    "ImpatientMMc": lambda d: jq.ImpatientMMc(10.0, 1.0, 10, d),
    "TimeVaryingMG1": lambda d: jq.TimeVaryingMG1([0.5, 2.0, 1.0], d, 5.0),
    "KLB": lambda d: jq.approx.KLB(d.scaled(1.5), d),
    "approx.GIGc": lambda d: jq.approx.GIGc(d, d, 3),
}


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def check_the_memory(name):
    """What a call takes beyond what the process holds, once it is compiled."""
    for make in (jq.Empirical, in_a_mixture) if name in ("itself", "MG1", "ImpatientMMc") else (jq.Empirical,):
        model = TAKING[name](make(sample(10_000)))
        for measure, needed in measures_of(type(model)).items():
            arguments = [(ARGUMENTS | {"k": 2, "factor": 2.0}).get(each) for each in needed]
            # Each of GIG1's measures takes many seconds, and the rest follow from these two.
            if None in arguments or (name.startswith("GIG1") and measure not in ("mean_wait", "sojourn_quantile")):
                continue
            with contextlib.suppress(NotImplementedError):
                jax.block_until_ready(getattr(model, measure)(*arguments))
                gc.collect()
                Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
                before = megabytes()
                jax.block_until_ready(getattr(model, measure)(*arguments))
                print(name, measure, round(peak_megabytes() - before))
                assert peak_megabytes() - before < 250, measure


@on_linux
@pytest.mark.long
@pytest.mark.parametrize("name", TAKING)
def test_a_large_sample_needs_little_memory(name):
    assert in_new_process(check_the_memory, name, timeout=900, MALLOC_MMAP_THRESHOLD_="1000000")
