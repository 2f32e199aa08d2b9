"""Generated open networks of five nodes, and some hard lines, as the arguments of `OpenNetwork`."""

import numpy as np

NODES = 5
LOADS = [0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
SCVS = [0.0, 0.25, 0.5, 1.0, 2.0, 4.0]
SERVERS = {"one": [1] * NODES, "ten": [10] * NODES, "mixed": [4, 1, 20, 2, 1]}
SHAPES = ["line", "rework", "fork", "merge", "mesh"]
# The loads, the servers, the arrivals' SCV and the services'.
HARD_LINES = {
    "arrivals with an SCV of 4, through two nodes of 50 nearly constant servers": (
        [0.85] * 3,
        [50, 50, 2],
        4,
        [0, 0.05, 0.05],
    ),
    "a service with an SCV of 30, two nodes before a busy one": ([0.3, 0.3, 0.8], 1, 1, [30, 1, 0.1]),
    "twelve single servers at load 0.8, with SCVs of 0.01, and random arrivals": ([0.8] * 12, 1, 1, 0.01),
    "constant single servers at loads 0.8, 0.801 and 0.802, and random arrivals": ([0.8, 0.801, 0.802], 1, 1, 0),
    "20 constant servers after one regular server": ([0.8, 0.85, 0.5], [1, 20, 1], 0.1, [0.1, 0, 1]),
    "ten servers a node at load 0.9, and every SCV 0.01": ([0.9] * 3, 10, 0.01, 0.01),
    "the same with SCVs of 0.001": ([0.9] * 3, 10, 0.001, 0.001),
}


def line(loads, servers, *scvs):
    nodes = len(loads)
    return np.eye(nodes)[0], np.eye(nodes, k=1), np.multiply(loads, servers), np.broadcast_to(servers, nodes), *scvs


def flows(shape, random):
    """The outside rates and the routing."""
    outside, routing = np.eye(NODES)[0], np.eye(NODES, k=1)
    if shape == "rework":
        last = random.integers(1, NODES)
        routing[last] *= 1 - (again := random.uniform(0.1, 0.6))
        routing[last, random.integers(0, last + 1)] = again
    elif shape == "fork":
        share = random.uniform(0.2, 0.8)
        routing[0, 1:3], routing[1, 2:4] = [share, 1 - share], [0, 1]
    elif shape == "merge":
        outside[1:3] = random.uniform(0.3, 2, 2)
        routing[0, 1:4], routing[1, 2:4] = [0, 0, 1], [0, 1]
    elif shape == "mesh":
        routing = 0.3 * np.roll(np.eye(NODES), 1, 1) + random.random((NODES, NODES)) * (
            random.random((NODES, NODES)) < 0.4
        )
        routing *= (random.uniform(0.5, 0.95, NODES) / routing.sum(1))[:, None]
        outside[random.integers(1, NODES)] = random.random()
    return outside, routing


def networks(seed, repeats):
    """So many for each shape and kind of servers. In a third of them, all distributions have one SCV."""
    random = np.random.default_rng(seed)
    for kind, servers in SERVERS.items():
        for shape in SHAPES * repeats:
            outside, routing = flows(shape, random)
            rates = np.linalg.solve(np.eye(NODES) - routing.T, outside)
            scvs = random.choice(SCVS, (2, NODES))
            if random.random() < 1 / 3:
                scvs[:] = random.choice([0.1, 0.25, 0.5, 2.0, 4.0])
            means = random.choice(LOADS, NODES) * servers / rates
            yield kind, shape, (outside, routing, means, np.array(servers), *scvs)
