"""Generated cases, many of them extreme, beside Markov chains that are solved state by state."""

import numpy as np
import pytest
from scipy import special

import jaxq as jq
from tests.helpers import stationary

pytestmark = pytest.mark.long

TOP = 60  # the length of the distributions of the number
MEANS, NUMBER_LAW, WAITING_LAW = 1e-11, 1e-9, 1e-8
UNDERFLOW = 1e-280


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def time_unit(rng):
    """A power of two from 1e-9 to 1e9, so that the chain and the model are given the same numbers."""
    return 2.0 ** rng.integers(-30, 31)


def any_load(rng, stable):
    kinds = [log_uniform(rng, 1e-12, 0.02), rng.uniform(0.02, 0.95), 1 - log_uniform(rng, 1e-9, 0.05)]
    if not stable:
        kinds += [1.0, 1 + log_uniform(rng, 1e-9, 1.0), log_uniform(rng, 2.0, 1e9)]
    return rng.choice(kinds)


def birth_death(rate, deaths):
    """The stationary distribution in extended precision, multiplied out from its likeliest state."""
    ratios = np.longdouble(rate) / deaths
    mode = int(np.sum(ratios > 1))
    with np.errstate(under="ignore"):
        weights = np.concatenate([np.cumprod(1 / ratios[:mode][::-1])[::-1], [1], np.cumprod(ratios[mode:])])
    return weights / weights.sum()


def number_distributions(distribution, beyond=0.0):
    padded = np.pad(distribution, (0, TOP + 2))
    return {"number_pmf": padded[: TOP + 1], "number_sf": np.cumsum(padded[::-1])[::-1][1 : TOP + 2] + beyond}


def exponential_wait(rng, waits, decay):
    """A time, near or far into the tail, with the measures of a wait that is 0 or exponential."""
    x = float(log_uniform(rng, 1e-3, 300) / decay)
    return x, {"prob_wait": waits, "mean_wait": waits / decay, "wait_sf": waits * np.exp(-decay * x)}


def mmc_case(rng):
    servers = round(log_uniform(rng, 1, 3000))
    rate = servers * any_load(rng, stable=True)
    distribution = birth_death(rate, np.minimum(np.arange(1, servers + TOP + 2), servers))
    spare = servers - np.longdouble(rate)
    beyond = distribution[-1] * rate / spare
    distribution, beyond = distribution / (1 + beyond), beyond / (1 + beyond)
    x, expected = exponential_wait(rng, distribution[servers:].sum() + beyond, spare)
    expected |= number_distributions(distribution, beyond) | {"mean_in_system": rate + rate * expected["mean_wait"]}
    unit = time_unit(rng)
    return jq.MMc(rate / unit, 1 / unit, servers), unit, x, expected


def mmck_case(rng):
    servers = round(log_uniform(rng, 1, 3000))
    room = rng.choice([0, 1, round(log_uniform(rng, 2, 50)), round(log_uniform(rng, 50, 1e5))])
    rate, n = servers * any_load(rng, stable=False), np.arange(servers + room + 1)
    distribution = birth_death(rate, np.minimum(n[1:], servers))
    seen, ahead = distribution[servers:-1] / distribution[:-1].sum(), np.arange(1, room + 1)
    mean_wait = seen @ ahead / servers
    x = float(mean_wait / seen.sum() if seen.sum() > 0 else 1.0) * log_uniform(rng, 0.01, 30)
    expected = number_distributions(distribution) | {
        "prob_blocked": distribution[-1],
        "prob_wait": seen.sum(),
        "mean_wait": mean_wait,
        "mean_in_system": distribution @ n,
        "throughput": rate * distribution[:-1].sum(),
        "wait_sf": seen @ special.gammaincc(ahead, servers * x),
    }
    unit = time_unit(rng)
    return jq.MMcK(rate / unit, 1 / unit, servers, servers + room), unit, x, expected


def erlang_a_case(rng):
    servers = round(log_uniform(rng, 1, 3000))
    rate = servers * any_load(rng, stable=False)
    # Patience is as long as a chain of some hundred thousand states allows.
    least = max(1e-8 * servers, (rate - servers) / 2e5)
    theta = log_uniform(rng, least, max(1e6, 10 * least))
    size = int(max(rate - servers, 0) / theta + 45 * np.sqrt(rate / theta)) + 300
    n = np.arange(servers + size)
    queued = np.maximum(n - servers, 0)
    distribution = birth_death(rate, (n - queued + np.longdouble(theta) * queued)[1:])
    mean_wait, waits = distribution @ queued / rate, distribution[servers:].sum()
    x = float(mean_wait / waits if waits > 0 else 1 / (servers + theta)) * log_uniform(rng, 0.01, 30)
    # With j ahead, the wait offered is a sum of exponentials at rates servers + i theta, for i = 0..j.
    shape, stages = servers / theta, np.arange(1, size + 1)
    if theta * x < 1:
        offered = special.betaincc(stages, shape, -np.expm1(-theta * x))
    else:
        offered = special.betainc(shape, stages, np.exp(-theta * x))
    expected = number_distributions(distribution) | {
        "prob_wait": waits,
        "prob_abandon": theta * mean_wait,
        "mean_wait": mean_wait,
        "mean_in_system": distribution @ n,
        "throughput": distribution @ (n - queued),
        "wait_sf": np.exp(-theta * x) * (distribution[servers:] @ offered),
    }
    unit = time_unit(rng)
    return jq.ErlangA(rate / unit, 1 / unit, servers, theta / unit), unit, x, expected


def renewal_chain(rng, servers):
    """Two-phase arrivals at a load up to 0.8: rates, branching, and the distributions over time and at arrivals."""
    load = rng.choice([log_uniform(rng, 1e-9, 0.02), rng.uniform(0.02, 0.8)])
    onward, second = rng.uniform(0.3, 1.0), log_uniform(rng, 0.7, 30)
    rates = np.array([1, second]) * (1 + onward / second) * load * servers
    levels = servers + TOP + 300
    generator = np.zeros((levels, 2, levels, 2))
    for n in range(levels):
        generator[n, 0, n, 1] = rates[0] * onward
        generator[n, :, min(n + 1, levels - 1), 0] += rates * [1 - onward, 1]
        if n:
            generator[n, [0, 1], n - 1, [0, 1]] = min(n, servers)
    distribution = stationary(generator.reshape(2 * levels, -1)).reshape(levels, 2)
    seen = distribution @ (rates * [1 - onward, 1])
    return rates, onward, distribution.sum(1), seen / seen.sum()


def renewal_case(rng, servers):
    rates, onward, distribution, seen = renewal_chain(rng, servers)
    ahead = np.arange(1, len(seen) - servers + 1)
    x = log_uniform(rng, 1e-3, 60) / servers
    expected = {
        "prob_wait": seen[servers:].sum(),
        "mean_wait": seen[servers:] @ ahead / servers,
        "mean_in_system": distribution @ np.arange(len(distribution)),
        "wait_sf": seen[servers:] @ special.gammaincc(ahead, servers * x),
    }
    unit = time_unit(rng)
    return jq.Coxian(rates / unit, [onward]), unit, x, expected, distribution


def gim1_case(rng):
    arrivals, unit, x, expected, distribution = renewal_case(rng, 1)
    return jq.GIM1(arrivals, 1 / unit), unit, x, expected | number_distributions(distribution)


def gimc_case(rng):
    servers = int(rng.integers(1, 17))
    arrivals, unit, x, expected, _ = renewal_case(rng, servers)
    return jq.GIMc(arrivals, 1 / unit, servers), unit, x, expected


def comparisons(queue, unit, x, expected):
    """Each measure's name, value, right value and relative tolerance."""
    for name, right in expected.items():
        if name.startswith("number"):
            yield name, getattr(queue, name)(TOP), right, NUMBER_LAW
        elif name == "wait_sf":
            yield name, queue.wait_sf(x * unit), right, WAITING_LAW
        else:
            # A value of exp(-y) cannot be better than y times the rounding of the load.
            slack = MEANS + 4e-15 * abs(np.log(max(float(right), UNDERFLOW)))
            yield name, getattr(queue, name)() / {"mean_wait": unit, "throughput": 1 / unit}.get(name, 1), right, slack
    # Elsewhere the rounding of the probability would move the quantile.
    if 1e-6 < expected["wait_sf"] < 0.9 * expected["prob_wait"]:
        yield "wait_quantile", queue.wait_quantile(float(1 - expected["wait_sf"])) / unit, x, WAITING_LAW


@pytest.mark.parametrize(
    ("make", "count"), [(mmc_case, 200), (mmck_case, 200), (erlang_a_case, 200), (gim1_case, 30), (gimc_case, 30)]
)
def test_generated_cases_match_their_chains(make, count):
    wrong, unanswered = [], 0
    for seed in range(count):
        case = make(np.random.default_rng(seed))
        rows = [(name, np.asarray(found), *rest) for name, found, *rest in comparisons(*case)]
        unanswered += any(np.isnan(found).any() for _, found, _, _ in rows)
        for name, found, right, tolerance in rows:
            error = np.abs(found - right) / np.maximum(right, UNDERFLOW / tolerance)
            if np.any(error > tolerance):
                wrong.append(f"seed {seed}, {case[0]}.{name}: {float(np.nanmax(error)):.1e}")
    assert not wrong, "\n".join(wrong)
    assert unanswered < 0.01 * count
