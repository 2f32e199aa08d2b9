"""A request's path through stations in series, in parallel and by choice, with its percentiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import checked, extended_real, open_probability
from .._core.parameters import batch_shape, converted
from .._core.printing import describe
from .._jax.guards import gate, nan_unless, ratio
from ..extend import Real, measure, non_negative, parameter, probability
from ..queues.base import UnlimitedRoom
from ._workflow import percentiles
from ._workflow.doubts import Doubts, doubts_about, warn_of
from ._workflow.layout import Kind
from ._workflow.packed import Packed, packed
from ._workflow.solution import Solution
from .steps import Step, as_step, optional_step, tree_lines

if TYPE_CHECKING:
    import pandas as pd

# `to_frame` shows the effect of a service that is this much faster.
_FASTER = 1.01


class Workflow(UnlimitedRoom):
    """Requests that each pass through stations in series, in parallel and by choice, with their response times.

    It answers how long a whole request takes, as a mean, a probability or a percentile, and has derivatives in the
    arrival rate, the servers, the replicas, the probabilities and the parameters of every distribution. The other
    measures have one value for each station, in the order of `names`, and a wait or a sojourn there is for one visit.

    It is an approximation, which solves each station as an M/G/c queue and takes their times to be independent. It is
    exact, to about 1e-5, for one M/G/1 or M/M/c station and for M/M/1 stations in series. On generated workflows of 10
    to 30 stations its percentiles are usually within 2% of a simulation's. Where it is known to be weak, a plain call
    of an `end_to_end_` measure gives an `ApproximationWarning`. `simulate` runs any workflow exactly.

    If any station is unstable, the whole path takes an infinite time, and `utilization()` shows which.

    Args:
        arrival_rate: Requests per unit of time, at least 0. They arrive as a Poisson process.
        step: The path of a request: a `Station`, a `Series`, a `Parallel`, a `Choice`, or a distribution, which is a
            delay with no queue. Use one unit of time throughout.

    Raises:
        ValueError: A concrete parameter is out of range, one name has two sizes, stations call each other in a circle,
            or there are more than 10,000 steps. A traced value that is out of range gives NaN.
        TypeError: `step` is of none of those kinds.

    Example:
        >>> import jaxq as jq
        >>> search = jq.Station("search", jq.from_scv(0.06, 1.5), servers=12)
        >>> ads = jq.Station("ads", jq.from_scv(0.02, 1.0), servers=4)
        >>> page = jq.Series(jq.Station("gateway", jq.from_scv(0.002, 0.5), servers=2), jq.Parallel(search, ads))
        >>> print(f"{jq.Workflow(150.0, page).end_to_end_quantile(0.99):.2f}")
        0.35
    """

    arrival_rate: Real = parameter(non_negative)
    step: Step = converted(optional_step)
    # The form that measures take has this in place of `step`.
    _packed: Packed = eqx.field(default=None, kw_only=True, repr=False)

    def _check_sizes(self) -> None:
        if self._packed is None:
            as_step("Workflow: step", self.step)

    def _shortcuts(self) -> dict[str, Any]:
        if self._packed is not None:
            return {}
        form = packed(self.step._prepared())
        batch_shape([("arrival_rate", np.shape(self.arrival_rate)), *form._scenario_shapes()])
        return {"step": None, "_packed": form}

    def __str__(self) -> str:
        return "\n".join(
            [f"Workflow, at {describe(self.arrival_rate)} requests per unit of time", *tree_lines(self.step)]
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the stations, in order of first appearance. It is the order of each measure's last axis."""
        return self._form().layout.names

    def _form(self) -> Packed:
        return self._prepared()._packed if self._packed is None else self._packed

    def _solution(self) -> Solution:
        return Solution(self.arrival_rate, self._form())

    @measure
    def _stations(self) -> dict[str, Array]:
        fields = "utilization", "prob_wait", "mean_wait", "mean_holding"
        solution = self._solution()
        return {name: getattr(solution.queues, name) if self.names else jnp.zeros(0) for name in fields}

    def utilization(self) -> Array:
        """The offered load per server at each station. A server is in use for its service and for its `calls`.

        Returns:
            One value per station. At 1 or more the station is unstable. It is `inf` at one that is held for an unstable
            station, so look for the finite values above 1 first.

        Example:
            >>> import jaxq as jq
            >>> line = jq.Series(jq.Station("a", jq.Exponential(2.0)), jq.Station("b", jq.Exponential(1.0), servers=4))
            >>> print(jq.Workflow(1.0, line).utilization())
            [0.5  0.25]
        """
        return self._stations()["utilization"]

    def prob_wait(self) -> Array:
        """The probability that a visit to each station finds every server of its replica busy.

        Returns:
            One probability per station, which is 1 at an unstable station.

        Example:
            >>> import jaxq as jq
            >>> print(jq.Workflow(1.0, jq.Station("a", jq.Exponential(1.0), servers=2)).prob_wait().round(4))
            [0.3333]
        """
        return self._stations()["prob_wait"]

    def mean_wait(self) -> Array:
        """The mean wait before service, on one visit to each station.

        Returns:
            One time per station. It is `inf` if the station is unstable, or holds its servers for a time whose variance
            is infinite.

        Example:
            >>> import jaxq as jq
            >>> print(jq.Workflow(1.0, jq.Station("a", jq.Exponential(1.0), servers=2)).mean_wait().round(4))
            [0.3333]
        """
        return self._stations()["mean_wait"]

    def mean_service(self) -> Array:
        """The mean time for which a visit holds a server at each station: its own service, and any `calls`.

        Returns:
            One time per station.

        Example:
            >>> import jaxq as jq
            >>> caller = jq.Station("a", jq.Exponential(1.0), servers=4, calls=jq.Deterministic(0.5))
            >>> print(jq.Workflow(1.0, caller).mean_service())
            [1.5]
        """
        return self._stations()["mean_holding"]

    def entry_rate(self) -> Array:
        """The rate of visits to each station, over all of its replicas.

        Returns:
            Visits per unit of time at each station. An unstable station before it does not lower it.

        Example:
            >>> import jaxq as jq
            >>> db = jq.Station("db", jq.Exponential(100.0))
            >>> print(jq.Workflow(10.0, jq.Series(db, jq.Choice([0.5, 0.5], [db, jq.Deterministic(0.0)]))).entry_rate())
            [15.]
        """
        return self.arrival_rate * self._solution().visits

    @measure
    def throughput(self) -> Array:
        """The rate at which each station completes visits, over all of its replicas.

        Returns:
            Visits per unit of time at each station: its `entry_rate`, or its capacity if it is unstable. It is
            NaN where the utilization is infinite.

        Example:
            >>> import jaxq as jq
            >>> print(jq.Workflow(5.0, jq.Station("a", jq.Exponential(1.0), servers=2)).throughput())
            [2.]
        """
        capacity = ratio(self._form().servers * self._form().replicas, self.mean_service())
        return nan_unless(~jnp.isinf(self.utilization()), jnp.where(self._is_stable(), self.entry_rate(), capacity))

    def end_to_end_sojourn(self) -> Array:
        """The mean time from a request's arrival to the end of its path: its mean response time.

        Returns:
            One time for the workflow, which is `inf` if a station is unstable.

        Example:
            >>> import jaxq as jq
            >>> line = jq.Series(jq.Station("a", jq.Exponential(2.0)), jq.Station("b", jq.Exponential(3.0)))
            >>> print(f"{jq.Workflow(1.0, line).end_to_end_sojourn():.4f}")
            1.5000
        """
        return self._after_warning(*self._mean_path())

    def end_to_end_sf(self, x: ArrayLike) -> Array:
        """The probability that a request takes longer than `x` in all.

        Args:
            x: A time. It may be negative or infinite, but not NaN.

        Returns:
            `P(response time > x)`, which is 1 if a station is unstable. Rounding leaves an absolute error of about
            1e-10. A jump in the distribution is spread over about 0.2% of `x`. Each `x` is solved on a grid of its own.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Workflow(1.0, jq.Station('a', jq.Exponential(2.0))).end_to_end_sf(2.0):.4f}")
            0.1353
        """
        return self._after_warning(*self._survival(x))

    def end_to_end_cdf(self, x: ArrayLike) -> Array:
        """The probability that a request takes at most `x` in all, which is `1 - end_to_end_sf(x)`.

        Args:
            x: A time. It may be negative or infinite, but not NaN.

        Returns:
            `P(response time <= x)`, which is 0 if a station is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Workflow(1.0, jq.Station('a', jq.Exponential(2.0))).end_to_end_cdf(2.0):.4f}")
            0.8647
        """
        return 1 - self.end_to_end_sf(x)

    def end_to_end_quantile(self, p: ArrayLike) -> Array:
        """The response time that a fraction `p` of requests do not exceed.

        Args:
            p: A probability from 0 to 1, such as 0.99 for the p99.

        Returns:
            A time, which is `inf` if a station is unstable. It is NaN if `p` is within 1e-7 of 0 or 1 but is neither.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Workflow(1.0, jq.Station('a', jq.Exponential(2.0))).end_to_end_quantile(0.99):.3f}")
            4.605
        """
        return self._after_warning(*self._quantile(p))

    def _after_warning(self, value: Array, doubts: Doubts) -> Array:
        warn_of(doubts, self.names)
        return value

    @measure
    def _mean_path(self) -> tuple[Array, Doubts]:
        solution = self._solution()
        return solution.mean_path(), doubts_about(solution)

    @measure(x=extended_real)
    def _survival(self, x: Any) -> tuple[Array, Doubts]:
        solution = self._solution()
        is_solved = ~solution.is_unstable() & (x >= 0) & (x < jnp.inf)
        found = percentiles.survival(gate(is_solved, percentiles.Path.of(solution)), jnp.where(is_solved, x, 0.0))
        limit = jnp.where(solution.is_unstable() | (x < 0), 1.0, 0.0)
        return jnp.where(is_solved, found, limit), doubts_about(solution)

    @measure(p=probability)
    def _quantile(self, p: Any) -> tuple[Array, Doubts]:
        solution = self._solution()
        is_solved = ~solution.is_unstable() & (p > 0) & (p < 1)
        found = percentiles.quantile(gate(is_solved, percentiles.Path.of(solution)), jnp.where(is_solved, p, jnp.nan))
        limit = jnp.where(solution.is_unstable(), jnp.inf, percentiles.extreme(solution, p == 1))
        return jnp.where(is_solved, found, limit), doubts_about(solution)

    def to_frame(self, p: float = 0.99) -> pd.DataFrame:
        """A table with a row for each station: its load, its wait, and what it would gain to improve it.

        Args:
            p: The percentile of the response time to report on, as a probability strictly between 0 and 1.

        Returns:
            A pandas table, indexed by name. Its columns are `servers` and `replicas`; `visits`, the mean number for a
            request; `utilization`, `prob_wait`, `mean_wait` and `mean_sojourn`; `one_more_server`, the change in the
            percentile with one more server in each replica; `one_more_replica`, its change with another replica; and
            `one_percent_faster`, its change if the station's own service is 1% faster. The changes are times, and a
            negative one is a gain. In an unstable workflow they are `-inf` where the change makes it stable, and NaN
            elsewhere.

        Raises:
            ValueError: The workflow has several scenarios, or `p` is out of range.

        Example:
            >>> import jaxq as jq
            >>> line = jq.Series(jq.Station("a", jq.Exponential(2.0)), jq.Station("b", jq.Exponential(1.0), servers=3))
            >>> jq.Workflow(1.0, line).to_frame().one_more_server.idxmin()
            'a'
        """
        import pandas as pd

        ready, p = self._prepared(), checked("p", p, open_probability)
        if shape := batch_shape([*ready._scenario_shapes(), ("p", p.shape)]):
            raise ValueError(f"to_frame needs one scenario and one p, but there is a batch of shape {shape}.")
        form, count = ready._packed, len(self.names)
        more, faster = np.zeros((count, len(form.sizes))), np.ones((count, len(form.factors)))
        for visit, node in enumerate(form.layout.of_kind(Kind.VISIT)):
            more[form.stations[visit], visit] = 1
            faster[form.stations[visit], form.layout.service_of(node)] = 1 / _FASTER

        def quantile(**changes: Any) -> float:
            return float(ready._replaced(_packed=form._replaced(**changes))._quantile(p)[0])

        now, first = float(self.end_to_end_quantile(p)), np.unique(form.stations, return_index=True)[1]
        stations = {name: np.asarray(values) for name, values in self._stations().items()}
        holding = stations.pop("mean_holding")
        columns = {
            "servers": form.sizes[first],
            "replicas": form.copies[first],
            "visits": np.asarray(ready._replaced(arrival_rate=np.float64(1)).entry_rate()),
            **{name: stations[name] for name in ("utilization", "prob_wait", "mean_wait")},
            "mean_sojourn": stations["mean_wait"] + holding,
            "one_more_server": [quantile(sizes=form.sizes + row) - now for row in more],
            "one_more_replica": [quantile(copies=form.copies + row) - now for row in more],
            "one_percent_faster": [quantile(factors=row) - now for row in faster],
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="station"))
