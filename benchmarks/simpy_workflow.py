"""The speed of `simulate` on two generated workflows, beside the same models in SimPy.

Run it with `python -m benchmarks.simpy_workflow`. Both times include drawing random numbers, and exclude compiling.
"""

import jax
import numpy as np
import simpy

import jaxq as jq

from .timing import race


def simpy_response_times(workflow, requests, seed):
    """The response times of the first `requests` requests of a `Workflow` that starts empty, simulated by SimPy."""
    env, rng, pools = simpy.Environment(), np.random.default_rng(seed), {}

    def times(distribution):
        """One time for each request, drawn beforehand and as fast as NumPy can."""
        if isinstance(distribution, jq.Gamma | jq.Exponential | type(jq.from_scv(1.0, 2.0))):
            mean, scv = float(distribution.mean), float(distribution.scv)
            return (rng.gamma(1 / scv, mean * scv, requests) if scv else np.full(requests, mean)).tolist()
        return np.asarray(distribution.sample(jax.random.key(rng.integers(2**31)), (requests,))).tolist()

    def station(step):
        if step.name not in pools:
            pools[step.name] = [simpy.Resource(env, int(step.servers)) for _ in range(int(step.replicas))]
        replicas, services = pools[step.name], times(step.service)
        picks, calls = rng.integers(len(replicas), size=requests).tolist(), step.calls and process_of(step.calls)

        def visit(request):
            with replicas[picks[request]].request() as server:
                yield server
                yield env.timeout(services[request])
                if calls:
                    yield from calls(request)

        return visit

    def series(step):
        parts = [process_of(inner) for inner in step.steps]

        def in_turn(request):
            for part in parts:
                yield from part(request)

        return in_turn

    def parallel(step):
        parts, needed = [process_of(inner) for inner in step.steps], step.wait_for or len(step.steps)

        def at_once(request):
            branches = [env.process(part(request)) for part in parts]
            yield simpy.events.Condition(env, lambda _, ended: ended >= needed, branches)

        return at_once

    def choice(step):
        parts = [process_of(inner) for inner in step.steps]
        picks = rng.choice(len(parts), requests, p=np.asarray(step.probs)).tolist()
        return lambda request: parts[picks[request]](request)

    def delay(step):
        delays = times(step)

        def pause(request):
            yield env.timeout(delays[request])

        return pause

    def process_of(step):
        """A generator function, which takes a request's number through this step."""
        kinds = {jq.Station: station, jq.Series: series, jq.Parallel: parallel, jq.Choice: choice}
        return kinds.get(type(step), delay)(step)

    path, responses = process_of(workflow.step), np.zeros(requests)

    def one_request(request):
        arrival = env.now
        yield from path(request)
        responses[request] = env.now - arrival

    def source():
        for request, gap in enumerate(rng.exponential(1 / float(workflow.arrival_rate), requests).tolist()):
            yield env.timeout(gap)
            env.process(one_request(request))

    env.process(source())
    env.run()
    return responses


def generated_stations(count, visits=1.0):
    """Stations with 1 to 16 servers, whose loads are 0.5 to 0.8 at this rate of `visits`."""
    rng = np.random.default_rng(0)
    sizes = zip(rng.integers(1, 17, count), rng.uniform(0.5, 0.8, count), rng.uniform(0.3, 3, count), strict=True)
    return [
        jq.Station(f"s{i}", jq.from_scv(load * servers / visits, scv), servers)
        for i, (servers, load, scv) in enumerate(sizes)
    ]


def feed_forward():
    s = generated_stations(20)
    fan_out = jq.Parallel(jq.Series(*s[3:6]), jq.Series(*s[6:9]), s[9])
    return jq.Workflow(1.0, jq.Series(*s[:3], fan_out, *s[10:13], jq.Parallel(*s[13:17]), *s[17:]))


def entangled():
    s, shared = generated_stations(8), jq.Station("db", jq.from_scv(1.0, 2.0), 3, replicas=2)
    calls = jq.Series(shared, jq.Parallel(*s[:3], wait_for=2), jq.Choice([0.7, 0.3], [jq.Deterministic(0.1), shared]))
    web = jq.Station("web", jq.from_scv(0.5, 0.5), 32, calls=calls)
    return jq.Workflow(
        1.0, jq.Series(s[3], web, jq.Parallel(jq.Series(*s[4:6], shared), s[6], wait_for=1), s[7], shared)
    )


def main(requests=10_000, customers=100_000, replications=4):
    for name, workflow in (("20 stations, feed-forward", feed_forward()), ("shared, calls and wait_for", entangled())):

        def ours(workflow=workflow):
            return jq.simulate(workflow, jax.random.key(0), customers, replications)

        def theirs(workflow=workflow):
            return simpy_response_times(workflow, requests, 0)

        (our_time, _), (their_time, _) = race(ours, theirs, rounds=3)
        found, responses = ours(), theirs()
        # SimPy's warm-up is among its requests, so that of `simulate` is counted too.
        our_rate, their_rate = replications * (customers + customers // 4) / our_time, requests / their_time
        print(
            f"{name}: jaxq {our_rate:,.0f} requests a second, SimPy {their_rate:,.0f}, "
            f"ratio {our_rate / their_rate:.0f}. Mean response times {found.end_to_end_sojourn.value:.1f} and "
            f"{responses[requests // 5 :].mean():.1f}."
        )


if __name__ == "__main__":
    main()
