"""A `MulticlassQueue` in plain Python, one object a server, which shares no code or method with `simulate`."""

import collections
import heapq
import itertools

import numpy as np

ENDS, CHANGES, ARRIVES = range(3)


def plain_service_levels(rates, services, servers, skills, patience, within, period, days):
    """Each class's service level in each period of a cyclic schedule, and over all of them.

    `rates` and `servers` have a column for each period. A distribution is the mean and SCV of a gamma, or None.
    """
    random, rates, servers = np.random.default_rng(0), np.asarray(rates), np.asarray(servers)
    periods, order = rates.shape[1], itertools.count()
    events = [(step * period, CHANGES, next(order), step % periods) for step in range((days + 2) * periods)]
    for step, k in itertools.product(range((days + 2) * periods), range(len(rates))):
        times = (step + random.random(random.poisson(rates[k, step % periods] * period))) * period
        events += [(time, ARRIVES, next(order), k) for time in times]
    heapq.heapify(events)
    queues, on_duty = [collections.deque() for _ in rates], [[] for _ in servers]
    came, answered = np.zeros(rates.shape), np.zeros(rates.shape)

    def draw(distribution):
        return np.inf if distribution is None else random.gamma(1 / distribution[1], distribution[0] * distribution[1])

    def count(table, k, arrival):
        step = int(arrival // period)
        table[k, step % periods] += 1 <= step // periods <= days

    def look_for_work(now, group, server):
        for k, queue in enumerate(queues):
            while queue and skills[group][k] and not server["busy"]:
                arrival, deadline = queue.popleft()
                if now <= deadline:
                    server["busy"] = True
                    end = now + draw(services[k]) / skills[group][k]
                    heapq.heappush(events, (end, ENDS, next(order), (group, server)))
                    if now - arrival <= within[k]:
                        count(answered, k, arrival)

    while events:
        now, kind, _, subject = heapq.heappop(events)
        if kind == ENDS:
            subject[1]["busy"] = False
        elif kind == ARRIVES:
            queues[subject].append((now, now + draw(patience[subject])))
            count(came, subject, now)
        else:
            for staff, wanted in zip(on_duty, servers[:, subject], strict=True):
                staff.sort(key=lambda server: (not server["busy"], random.random()))
                staff[:] = staff[:wanted] + [{"busy": False} for _ in range(wanted - len(staff))]
        for group, staff in enumerate(on_duty):
            for server in staff:
                if not server["busy"] and any(queues):
                    look_for_work(now, group, server)
    return answered / came, answered.sum(1) / came.sum(1)
