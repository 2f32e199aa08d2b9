import ciw
import jax
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close, finite_difference

INTERARRIVALS, SERVICES = np.random.default_rng(0).exponential([[1.0], [0.9]], (2, 500))


def test_one_server_matches_the_running_minimum_of_the_walk():
    walk = np.append(0, np.cumsum((SERVICES - INTERARRIVALS)[:-1]))
    assert_close(jq.replay(INTERARRIVALS, SERVICES), walk - np.minimum.accumulate(walk), atol=1e-12)
    assert_close(jq.replay(INTERARRIVALS[:-1], SERVICES), jq.replay(INTERARRIVALS, SERVICES))


def test_the_derivative_in_speed():
    wait = lambda speed: jq.replay(INTERARRIVALS, SERVICES / speed).mean()
    assert_close(jax.grad(wait)(1.1), finite_difference(wait, 1.1, 1e-7), 1e-6)


def test_mismatched_lengths_are_named():
    with pytest.raises(ValueError, match="3 and 2 entries"):
        jq.replay([1, 1, 1], [1, 1])


@pytest.mark.filterwarnings("ignore:Pickle, copy, and deepcopy support")  # Ciw copies an iterator.
def test_many_servers_match_ciw_on_the_same_trace():
    interarrivals, services = [1.0, *INTERARRIVALS[:-1] / 3, np.inf], list(SERVICES)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential(interarrivals)],
        service_distributions=[ciw.dists.Sequential(services)],
        number_of_servers=[3],
    )
    (run := ciw.Simulation(network)).simulate_until_max_customers(len(services))
    waits = [record.waiting_time for record in sorted(run.get_all_records(), key=lambda record: record.id_number)]
    assert_close(jq.replay(INTERARRIVALS / 3, SERVICES, 3), waits, atol=1e-11)
    wait = lambda speed: jq.replay(INTERARRIVALS / 3, SERVICES / speed, 3).mean()
    assert_close(jax.grad(wait)(1.1), finite_difference(wait, 1.1, 1e-7), 1e-6)
