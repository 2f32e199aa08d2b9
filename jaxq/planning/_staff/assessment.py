"""The service that a schedule delivers, by period and in total."""

import math
from typing import Any, NamedTuple

import numpy as np

from . import hours
from .demand import Demand
from .engine import Engine
from .findings import has_limits
from .search import Progress


class Assessment(NamedTuple):
    """Arrays with one value for each period."""

    servers: np.ndarray
    service_level: np.ndarray
    mean_wait: np.ndarray
    prob_abandon: np.ndarray
    occupancy: np.ndarray
    meets_goal: np.ndarray
    mean_answer_wait: np.ndarray
    finishing: np.ndarray  # the server-seconds spent finishing customers by those who go off duty at the period's end
    clearing: np.ndarray  # those spent on customers who are still waiting then, if no later period takes them over
    ignores_abandonment: bool  # whether the service level is a share of those who are served, not of all arrivals

    @property
    def overtime_hours(self) -> float:
        """0 where the service is unknown."""
        return float(np.nansum(self.finishing + self.clearing) / 3600)

    def totals(self, demand: Demand, prefix: str = "") -> dict[str, Any]:
        """The measures over all the periods, with `prefix` before each key."""
        arrivals = demand.arrivals if demand.arrivals.any() else demand.lengths
        served = np.where(np.isnan(self.mean_answer_wait), 0.0, arrivals * (1 - self.prob_abandon))
        seconds = self.servers * demand.lengths
        found = {
            "server_hours": float(seconds.sum() / 3600),
            "service_level": _mean(self.service_level, served if self.ignores_abandonment else arrivals),
            "mean_wait": _mean(self.mean_wait, arrivals),
            "prob_abandon": _mean(self.prob_abandon, arrivals),
            "occupancy": _mean(self.occupancy, seconds),
            "periods_missed": int(np.sum(~self.meets_goal)),
            "mean_answer_wait": _mean(self.mean_answer_wait, served),
            "finishing_hours": float(self.finishing.sum() / 3600),
            "clearing_hours": float(self.clearing.sum() / 3600),
        }
        found["worked_hours"] = found["server_hours"] + found["finishing_hours"] + found["clearing_hours"]
        return {prefix + name: value for name, value in found.items()}


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    counts = weights > 0
    return float(np.average(values[counts], weights=weights[counts])) if counts.any() else math.nan


def unknown(servers: np.ndarray) -> Assessment:
    """The assessment of staff whose arrivals or service times are not known."""
    nans = np.full(len(servers), np.nan)
    return Assessment(servers, nans, nans, nans, nans, np.ones(len(servers), bool), nans, nans, nans, False)


def assess(engine: Engine, servers: np.ndarray, show: Progress = lambda done: None) -> Assessment:
    """Every measure of every period, whether or not the goal needs it."""
    demand, padded, rows, before = engine.demand, engine.padded(servers), [], None
    for period, figures in enumerate(engine.through(padded, in_full=True)):
        answer_wait = engine.answer_wait(period, padded, before, figures.mean_wait)
        overtime = hours.overtime_after(engine, period, padded, figures)
        rows.append([*figures[:3], answer_wait, engine.margin(period, padded, figures), *overtime])
        before = figures.pmfs
        show((period + 1) / len(demand))
    level, wait, busy, answer_wait, margins, finishing, clearing = np.transpose(rows)
    wait, answer_wait = np.maximum([wait, answer_wait], 0.0)
    abandon = engine.abandon_rate * np.where(engine.abandon_rate > 0, wait, 0.0)
    if engine.abandon_rate == 0:  # With no servers after closing, some would wait for ever.
        strands = [engine.capacity_after(last, padded) == 0 for last in engine.spans[:, 1]]
        wait, answer_wait = np.where(strands, np.inf, [wait, answer_wait])
    elif engine.repeats_from is not None:
        # How many of the last backlog are served depends on the repeated staff. It is those served but not yet started.
        started = (busy * demand.lengths + finishing) @ (1 / demand.services)
        clearing[-1] = max(demand.arrivals @ (1 - abandon) - started, 0.0) * demand.services[-1]
    meets = (margins >= 0) & ~(np.isinf(wait) & engine.needs_mean_wait) | (not has_limits(engine.goal))
    occupancy = np.divide(busy, servers, out=np.full(len(busy), np.nan), where=servers > 0)
    level, abandon, occupancy = np.clip([level, abandon, occupancy], 0.0, 1.0)
    ignores = engine.abandons == "ignored"
    return Assessment(servers, level, wait, abandon, occupancy, meets, answer_wait, finishing, clearing, ignores)
