"""Generated workflows, for measuring the approximation and the time that it takes."""

from typing import NamedTuple

import numpy as np

import jaxq as jq


def lognormal(mean, scv):
    variance = np.log1p(scv)
    return jq.LogNormal(np.log(mean) - variance / 2, np.sqrt(variance))


def shape(random, stations, reach=1.0):
    """A random tree over these stations, as nested tuples. A leaf is a station and its chance of being visited."""
    if len(stations) == 1:
        return "station", stations[0], reach
    count = min(len(stations), random.integers(2, 6))
    parts = np.split(stations, np.sort(random.choice(np.arange(1, len(stations)), count - 1, replace=False)))
    kind = random.choice(["series", "parallel", "choice"], p=[0.5, 0.3, 0.2])
    probs = random.dirichlet(np.full(count, 3.0)) if kind == "choice" else np.ones(count)
    return kind, probs, [shape(random, part, reach * p) for part, p in zip(parts, probs, strict=True)]


def reaches(tree):
    return [tree[2]] if tree[0] == "station" else [each for branch in tree[2] for each in reaches(branch)]


class Graph(NamedTuple):
    """A workflow with one request per unit of time."""

    tree: tuple
    means: np.ndarray
    scvs: np.ndarray
    servers: np.ndarray

    @property
    def offered(self):
        return self.means * reaches(self.tree)

    def step(self, servers=None):
        servers = self.servers if servers is None else servers

        def built(kind, first, rest):
            if kind == "station":
                return jq.Station(f"s{first}", lognormal(self.means[first], self.scvs[first]), servers[first])
            steps = [built(*branch) for branch in rest]
            return (
                jq.Choice(first, steps)
                if kind == "choice"
                else (jq.Series if kind == "series" else jq.Parallel)(*steps)
            )

        return built(*self.tree)

    def workflow(self, servers=None):
        return jq.Workflow(1.0, self.step(servers))


def generated(seed, stations, most_servers=32, scvs=(0.25, 4.0), loads=(0.4, 0.9), draw=0):
    """Servers and SCVs are uniform in their logarithms. Graphs that differ only in `draw` have the same tree."""
    random = np.random.default_rng(seed)
    # The root is a series, as a request's path nearly always is.
    groups = np.array_split(np.arange(stations), random.integers(2, 5))
    tree = "series", np.ones(len(groups)), [shape(random, group) for group in groups]
    random = np.random.default_rng([seed, draw])
    servers = np.floor(np.exp(random.uniform(0, np.log(most_servers + 1), stations)))
    means = random.uniform(*loads, stations) * servers / reaches(tree)
    return Graph(tree, means, np.exp(random.uniform(*np.log(scvs), stations)), servers)


def _with_shared_station(seed, draw):
    """A database that is visited before and after the rest, and takes about a third of the time."""
    graph, random = generated(seed, 10, draw=draw), np.random.default_rng([seed, draw, 1])
    servers = random.integers(1, 9)
    service = lognormal(random.uniform(0.4, 0.9) * servers / 2, np.exp(random.uniform(*np.log([0.25, 4]))))
    database = jq.Station("db", service, servers)
    return jq.Workflow(1.0, jq.Series(database, graph.step(), database))


def _behind_a_pool(seed, draw, loads, stations):
    """A pool of threads that is held for all the rest. Its load is nominal: that with no limit on the queues behind."""
    graph, random = generated(seed, stations, 16, loads=(0.4, 0.85), draw=draw), np.random.default_rng([seed, draw, 1])
    pool = lambda servers: jq.Workflow(1.0, jq.Station("pool", lognormal(0.3, 1.0), servers, calls=graph.step()))
    return pool(np.ceil(float(pool(1e6).mean_service()[0]) / random.uniform(*loads)))


def _fanned_out(seed, draw, replicas, wait_for=None):
    """Each request goes to one station four times at once."""
    random = np.random.default_rng([seed, draw])
    servers = random.integers(1, 9)
    mean, scv = random.uniform(0.4, 0.9) * servers * replicas / 4, np.exp(random.uniform(*np.log([0.25, 4])))
    shard = jq.Station("shard", lognormal(mean, scv), servers, replicas=replicas)
    return jq.Workflow(1.0, jq.Parallel(*[shard] * 4, wait_for=wait_for))


def _quorum(seed, draw):
    graphs = [generated(seed, 4, draw=3 * draw + i) for i in range(3)]
    branch = lambda i, g: jq.Series(
        *(jq.Station(f"s{i}.{k}", lognormal(g.offered[k], g.scvs[k]), g.servers[k]) for k in range(2))
    )
    return jq.Workflow(1.0, jq.Parallel(*(branch(*each) for each in enumerate(graphs)), wait_for=2))


def _pair(seed, draw, is_hedged):
    """Two equal stations in a race; or one station, visited twice in a row for times of different lengths."""
    random = np.random.default_rng([seed, draw, 2])
    servers, load, scv = random.integers(1, 9), random.uniform(0.4, 0.9), np.exp(random.uniform(*np.log([0.25, 4])))
    station = lambda name, share: jq.Station(name, lognormal(share * load * servers, scv), servers)
    if is_hedged:
        return jq.Workflow(1.0, jq.Parallel(station("a", 1.0), station("b", 1.0), wait_for=1))
    share = random.uniform(0.02, 0.5)
    return jq.Workflow(1.0, jq.Series(station("a", share), station("a", 1 - share)))


# Each makes a workflow from a seed for its tree and a draw for its numbers.
USUAL = "1 to 32 servers, SCVs from 0.25 to 4"
KINDS = {
    USUAL: lambda seed, draw: generated(seed, 10 + seed % 21, draw=draw).workflow(),
    "1 to 3 servers": lambda seed, draw: generated(seed, 12, 3, draw=draw).workflow(),
    "1 to 3 servers, SCVs from 0.02 to 0.3": lambda seed, draw: generated(
        seed, 12, 3, (0.02, 0.3), draw=draw
    ).workflow(),
    "a station visited twice, with ten between": _with_shared_station,
    "one station alone, visited twice in a row": lambda seed, draw: _pair(seed, draw, False),
    "a held pool at a load from 0.4 to 0.7": lambda seed, draw: _behind_a_pool(seed, draw, (0.4, 0.7), 4),
    "a held pool at a load from 0.7 to 0.9": lambda seed, draw: _behind_a_pool(seed, draw, (0.7, 0.9), 4),
    "waiting for 2 of 3 branches": _quorum,
    "waiting for the first of 2 equal stations": lambda seed, draw: _pair(seed, draw, True),
    "four visits at once to 8 replicas": lambda seed, draw: _fanned_out(seed, draw, 8),
    "four visits at once to 1 replica": lambda seed, draw: _fanned_out(seed, draw, 1),
}
