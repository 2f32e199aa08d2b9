import jax
import numpy as np
import pytest
from scipy import linalg, special

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, long
from tests.oracles import ladder_wait, lattice_wait, lindley_distribution, phases, standard_means
from tests.tables import DISTRIBUTIONS, POINT, standard_distribution

LOADS = np.array([0.2, 0.5, 0.9, 0.99])
QUICK = ("Empirical",)
both = measure(lambda self: (self.mean_wait(), self.prob_wait()))


@pytest.mark.parametrize("first", ["D", "E4", "E2", "M", long("H2")])
@pytest.mark.long
def test_all_standard_pairs_match_ladder_heights(first):
    for second in ["D", "E4", "E2", "M", "H2"]:
        found = both(jq.GIG1(standard_distribution(first, 1.0), standard_distribution(second, LOADS)))
        assert_close(
            np.transpose(found),
            [standard_means(first, second, load) for load in LOADS],
            1e-6 if "D" in first + second else 1e-9,
        )


@pytest.mark.parametrize("name", [name if name in QUICK else long(name) for name in DISTRIBUTIONS])
def test_it_reduces_to_mg1_and_gim1(name):
    own = DISTRIBUTIONS[name](*POINT)
    loads = np.array([0.01, 0.6, 1 - 1e-6])

    @jax.jit
    def compare(own):
        rates = loads / own.mean, 1 / (loads * own.mean)
        general = both(jq.GIG1(jq.Exponential(rates[0]), own)), both(jq.GIG1(own, jq.Exponential(rates[1])))
        return general, (both(jq.MG1(rates[0], own)), both(jq.GIM1(own, rates[1])))

    smooth = name not in ("Deterministic", "Empirical", "Uniform", "Pareto", "Shifted", "Mixture")
    assert_close(*map(np.array, compare(own)), 1e-8 if smooth else 1e-5)


@pytest.mark.long
def test_heavy_tails_on_either_side():
    # Weibull's shape 1 is exponential, but takes the route of a distribution with no exponential moment.
    arrivals = jq.Pareto([1.5, 2.1, 3.5], 1.0)
    assert_close(both(jq.GIG1(arrivals, jq.Weibull(1.0, 1.2))), both(jq.GIM1(arrivals, 1 / 1.2)), 1e-6)
    service = jq.Pareto([1.5, 2.1], 0.2)
    ladder = lambda arrivals: both(jq.GIG1(arrivals, service))
    assert_close(ladder(jq.Erlang(1, 1.0)), both(jq.MG1(1.0, service)), 1e-8)
    light = jq.Pareto([2.05, 3.5], 1.0)
    assert_close(both(jq.GIG1(jq.Erlang(1, 1e-4), light)), both(jq.MG1(1e-4, light)), 1e-7)
    for first in ("D", "E4", "H2"):
        found = both(jq.GIG1(standard_distribution(first, 1.0), jq.Weibull(1.0, LOADS)))
        assert_close(
            np.transpose(found), [standard_means(first, "M", load) for load in LOADS], 1e-6 if first == "D" else 1e-9
        )


@pytest.mark.parametrize(("first", "second"), [("E2", "E4"), long("H2", "H2"), long("D", "E2"), long("E4", "M")])
def test_the_waiting_time_distribution_matches_ladder_heights(first, second):
    service = jq.Weibull(1.0, 0.8) if second == "M" else standard_distribution(second, 0.8)
    queue, p = jq.GIG1(standard_distribution(first, 1.0), service), np.array([0.01, 0.8, 0.99, 0.9999])
    ladder, generator = ladder_wait(phases(first, 1.0) or 1.0, phases(second, 0.8))
    survival = np.vectorize(lambda x: (ladder @ linalg.expm(generator * x)).sum())
    x = np.array([0.0, 1e-3, 0.3, 2.0, 15.0, 60.0])
    assert_close(queue.wait_sf(x), survival(x), 0, 1e-7 if first == "D" else 1e-9)
    quantiles = queue.wait_quantile(p)
    assert quantiles[0] == 0
    assert_close(survival(quantiles[1:]), 1 - p[1:], 1e-6)


@pytest.mark.parametrize(("size", "spread", "unit"), [(3, 3, 1.0), (400, 40, 0.1)])
@pytest.mark.long
def test_samples_on_both_sides_match_lindleys_recursion(size, spread, unit):
    random = np.random.default_rng(size)
    gaps, services = (np.rint(random.gamma(2.0, spread * scale, size)).astype(int) for scale in (0.5, 0.35))
    pmf = lattice_wait(gaps, services, 1500)
    queue = jq.GIG1(jq.Empirical(gaps * unit), jq.Empirical(services * unit))
    assert_close(both(queue), [unit * pmf @ np.arange(len(pmf)), 1 - pmf[0]], 1e-4)
    levels = np.array([0, 1, spread])
    assert_close(queue.wait_sf(levels * unit), 1 - np.cumsum(pmf)[levels], 0, 1e-4)


@pytest.mark.long
def test_queues_that_never_wait_or_never_settle():
    queue = jq.GIG1(jq.Deterministic(1.0), jq.Uniform(0.5, [0.9, 1.0, 1.5]))
    assert_close(both(queue), [[0, 0, np.inf], [0, 0, 1]])
    assert_close(queue.sojourn_sf(0.7), [0.5, 0.6, 1], 1e-6)


def test_ties_are_not_waits():
    # A service as long as the interarrival time leaves the wait unchanged, so this is D/M/1 without some customers.
    queue = jq.GIG1(jq.Deterministic(1.0), jq.Mixture([0.5, 0.5], [jq.Deterministic(1.0), jq.Exponential(2.0)]))
    assert_close(queue.prob_wait(), -special.lambertw(-2 * np.exp(-2)).real / 2, 1e-7)


@pytest.mark.parametrize(
    ("gaps", "unit", "cubic"),
    [
        ([1, 2, 3], 1.0, [2, 3, -6, 1]),
        ([1, 2, 3.001], 1.0, [2, 3, -6, 1]),
        ([1, 2, 3.00000123456], 1.0, [2, 3, -6, 1]),
        (np.float32([0.1, 0.2, 0.3]), np.float32(0.1), [2, 3, -6, 1]),
        (np.float32([0.7, 1.4, 2.1]), np.float32(0.7), [2, 3, -6, 1]),
        ([1, 2, 3600], 1.0, [0, 2, -6, 1]),
        ([1, 2, 1e7 * np.pi], 1.0, [0, 2, -6, 1]),
    ],
)
def test_near_ties_single_precision_and_nights(gaps, unit, cubic):
    # The wait rises by one unit at a time, so it is geometric, and its ratio is the least root of a polynomial.
    ratio = min(root for root in np.roots(cubic).real if root > 0)
    wait, prob = both(jq.GIG1(jq.Empirical(gaps), jq.Empirical(unit * np.float32([1, 2, 1]))))
    assert_close(prob, ratio, 1e-5)
    assert_close(wait, unit * ratio / (1 - ratio), 1e-4 if gaps[2] == 3.001 else 1e-6)


def test_an_interarrival_time_just_short_of_a_tie_causes_waits():
    pmf = lindley_distribution(np.array([100, 200, 299]), np.array([100, 200, 100]), 2000)
    assert_close(both(jq.GIG1(jq.Empirical([1, 2, 2.99]), jq.Empirical([1, 2, 1])))[1], 1 - pmf[0], 1e-6)
    # However little shorter it is.
    assert_close(both(jq.GIG1(jq.Empirical([1, 2, 2.99999812345]), jq.Empirical([1, 2, 1])))[1], 1 - pmf[0], 1e-4)


@pytest.mark.long
def test_ties_beside_a_heavy_tail():
    # A tie leaves the wait as it was, so this is D/M/1. Weibull's shape 1 takes the route of a heavy tail.
    def found(x):
        service = jq.Mixture([x[0], 1 - x[0]], [jq.Deterministic(1.0), jq.Weibull(1.0, x[1])])
        return jq.GIG1(jq.Deterministic(1.0), service).wait_sf(1.7)

    expected = lambda mean: jq.GIM1(jq.Deterministic(1.0), 1 / mean).wait_sf(1.7)
    value, derivatives = jax.jit(jax.value_and_grad(found))(np.array([0.6, 0.8]))
    assert_close([value, *derivatives], [expected(0.8), 0, jax.grad(expected)(0.8)], 0, 1e-7)


@pytest.mark.long
def test_a_far_tail_where_no_atom_of_the_service_outlasts_an_interarrival_time():
    # The right values are from Lindley's recursion, run to its fixed point on a grid of 0.002.
    service = jq.Mixture([[0.7, 0.3], [0.5, 0.5]], [jq.Deterministic([1.0, 0.7]), jq.Weibull(0.5, [0.15, 0.25])])
    found = jq.GIG1(jq.Deterministic(1.0), service).wait_sf([[20.0], [40.0]])
    assert_close(found, [[5.65245e-5, 1.098529e-3], [6.31746e-7, 3.62180e-5]], 1e-4)


@pytest.mark.long
def test_whole_seconds_a_second_short_of_a_tie():
    # The right values are from Spitzer's factorisation on whole seconds, and agree with a simulation.
    queue = jq.GIG1(jq.Empirical([3600, 7199, 10800]), jq.Empirical([3600, 7200, 3600]))
    assert_close(queue.wait_sf([1.0, 2.0, 3601.0]), [0.23168, 0.20015, 0.05477], 0, 1e-5)
    # Here the wait rises by a second or falls to 0, with equal probabilities.
    queue = jq.GIG1(jq.Empirical([86399] * 3), jq.Empirical([43200, 86400, 86400], [2, 1, 1]))
    assert_close(queue.wait_quantile([0.6, 0.95, 0.99]), [1, 4, 6], 1e-9)


@pytest.mark.long
def test_derivatives_of_the_mean_wait_in_samples_on_a_lattice():
    wait = jax.jit(
        lambda x: jq.GIG1(jq.Empirical(x[0] * np.array([1, 2, 4])), jq.Empirical([x[1], 2], x[2:])).mean_wait()
    )
    point = np.array([1.0, 1.0, 0.6, 0.4])
    # At a tie the derivatives to the two sides differ, and the derivative is their mean.
    expected = [(wait(point + step) - wait(point - step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert_close(jax.grad(wait)(point), expected, 2e-3)
