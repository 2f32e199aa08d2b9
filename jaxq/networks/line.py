"""Production lines: machines in series, with finite buffers and breakdowns."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.domains import is_readable
from .._core.fields import row_for_each
from .._core.parameters import Parametric
from .._core.scenarios import callers_level
from ..extend import Real, measure, non_negative, parameter, positive
from ._fields import check_length
from ._line.doubts import TILT, tilted, warn_if_rough
from ._line.solution import Solution, solve_line

MAX_MACHINES = 1000


class ProductionLine(Parametric):
    """A production line: single machines in series, with a finite buffer between each and the next.

    The first machine always has a part to start, and the last can always pass its part on. Any other is *starved* while
    it has no part, and *blocked* while it holds a finished part for which there is no room. A machine fails only while
    it works, and resumes the same part after an exponential repair.

    The measures are exact for two machines with SCVs of 1, with or without breakdowns. Otherwise they are approximate,
    by a decomposition into one such pair for each buffer. Throughput is usually within 1% or 2% of the truth.
    `simulate` runs the line exactly, with gamma service times.

    Args:
        service_means: Each machine's mean time for one part (its cycle time), without repairs, and positive. Its length
            is the number of machines, from 2 to 1,000.
        buffers: The places for parts between two machines, not counting the part on either: one number, or one for
            each gap. It is finite and at least 0. The measures take real numbers, and `simulate` whole ones.
        service_scvs: The squared coefficient of variation (SCV) of the time for one part, without repairs: one number,
            or one per machine. It is 0 for a constant time, and 1 for an exponential one.
        failure_rates: Failures per unit of working time, which is 1 over the mean time between failures (MTBF), and at
            least 0: one number, or one per machine.
        repair_means: The mean time to repair (MTTR), at least 0: one number, or one per machine. Repairs never wait for
            one another.

    Raises:
        ValueError: A concrete parameter is out of range, or the lengths do not match. A traced value that is out of
            range gives NaN.

    Example:
        >>> import jaxq as jq
        >>> line = jq.ProductionLine([1.0, 1.2, 0.9], buffers=[4, 6], failure_rates=0.01, repair_means=10.0)
        >>> print(line.buffers)
        [4. 6.]
    """

    service_means: Real = parameter(positive, rank=1)
    buffers: Real = parameter(non_negative, rank=1, shared=True)
    service_scvs: Real = parameter(non_negative, rank=1, shared=True, default=1)
    failure_rates: Real = parameter(non_negative, rank=1, shared=True, default=0)
    repair_means: Real = parameter(non_negative, rank=1, shared=True, default=0)

    def _check_sizes(self) -> None:
        machines, gaps = self.service_means.shape[-1], self.buffers.shape[-1]
        if not 2 <= machines <= MAX_MACHINES:
            raise ValueError(
                f"ProductionLine: there must be from 2 to {MAX_MACHINES:,} machines, but service_means has {machines}."
            )
        if gaps not in (1, machines - 1):
            raise ValueError(
                f"ProductionLine: buffers must be one number, or one for each of the {machines - 1} gaps between "
                f"{machines} machines, but has {gaps}. {row_for_each('buffers')}"
            )
        for name in ("service_scvs", "failure_rates", "repair_means"):
            check_length(self, name, machines, "machine")

    def _warn_of_misreadings(self) -> None:
        is_known = is_readable(self.failure_rates) and is_readable(self.repair_means)
        if is_known and np.any(np.asarray(self.failure_rates)) and not np.any(np.asarray(self.repair_means)):
            warnings.warn(
                "ProductionLine: failure_rates is positive, but repair_means is 0, so the failures cost nothing. Give "
                "the mean time to repair too.",
                stacklevel=callers_level(),
            )

    @measure
    def throughput(self) -> Array:
        """The long-run rate at which the line finishes parts, also called its production rate.

        Returns:
            Parts per unit of time, as one number for the line.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.ProductionLine([1.0, 1.0], buffers=2).throughput():.2f}")
            0.80
        """
        return self._solution().throughput()

    @measure
    def utilization(self) -> Array:
        """The share of time for which each machine works on a part. Repairs are not counted.

        Returns:
            One value per machine. With `prob_down`, `prob_starved` and `prob_blocked`, it adds up to 1.

        Example:
            >>> import jaxq as jq
            >>> print(jq.ProductionLine([1.0, 1.0], buffers=2).utilization().round(2))
            [0.8 0.8]
        """
        return self.throughput() * self.service_means

    @measure
    def prob_down(self) -> Array:
        """The share of time for which each machine is under repair.

        Returns:
            One value per machine.

        Example:
            >>> import jaxq as jq
            >>> line = jq.ProductionLine([1.0, 1.0], buffers=2, failure_rates=[0.01, 0.0], repair_means=10.0)
            >>> print(line.prob_down().round(3))
            [0.074 0.   ]
        """
        return self.utilization() * self.failure_rates * self.repair_means

    @measure
    def prob_starved(self) -> Array:
        """The share of time for which each machine has no part to work on.

        Returns:
            One value per machine, which is 0 for the first.

        Example:
            >>> import jaxq as jq
            >>> print(jq.ProductionLine([1.0, 1.0], buffers=2).prob_starved().round(2))
            [0.  0.2]
        """
        return self._solution().idle_shares()[0]

    @measure
    def prob_blocked(self) -> Array:
        """The share of time for which each machine holds a finished part, because there is no room for it.

        Returns:
            One value per machine, which is 0 for the last.

        Example:
            >>> import jaxq as jq
            >>> print(jq.ProductionLine([1.0, 1.0], buffers=2).prob_blocked().round(2))
            [0.2 0. ]
        """
        return self._solution().idle_shares()[1]

    def mean_in_buffer(self) -> Array:
        """The mean number of parts in each buffer, over time. Parts on the machines are not counted.

        Returns:
            One value per buffer. If two bottlenecks are nearly equal, the levels between them are rough, and a plain
            call gives an `ApproximationWarning`.

        Example:
            >>> import jaxq as jq
            >>> print(jq.ProductionLine([1.0, 1.0], buffers=2).mean_in_buffer().round(2))
            [1.]
        """
        return self._from_stock("in buffer")

    def mean_in_system(self) -> Array:
        """The mean work in progress (WIP): the parts in the buffers and on the machines, over time.

        Returns:
            A number of parts, for the whole line. It warns as `mean_in_buffer` does.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.ProductionLine([1.0, 1.0], buffers=2).mean_in_system():.2f}")
            2.80
        """
        return self._from_stock("in system")

    def end_to_end_sojourn(self) -> Array:
        """The mean time from a part's start on the first machine to its leaving the last: the flow time, or lead time.

        Returns:
            One time for the line. It warns as `mean_in_buffer` does.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.ProductionLine([1.0, 1.0], buffers=2).end_to_end_sojourn():.2f}")
            3.50
        """
        return self._from_stock("sojourn")

    def _from_stock(self, name: str) -> Array:
        stock = self._stock()
        if is_readable(stock[name]):
            means = (tilted(self.service_means, self.buffers, tilt) for tilt in (-TILT, TILT))
            others = (self._replaced(service_means=each) for each in means)
            warn_if_rough([stock["in system"], *(other._stock()["in system"] for other in others)], stock["room"])
        return stock[name]

    @measure
    def _stock(self) -> dict[str, Array]:
        solution, (means, buffers, scvs, rates, repairs) = self._solution(), self._by_machine()
        levels = solution.mean_in_buffer()
        parts = jnp.sum(levels) + jnp.sum(1 - solution.idle_shares()[0])
        # Two machines are never rough, unless they have no randomness at all, and so keep the stock they start with.
        room = jnp.where((len(means) > 2) | jnp.all(scvs + rates * repairs == 0), jnp.sum(buffers + 1), jnp.inf)
        return {"in buffer": levels, "in system": parts, "sojourn": parts / solution.throughput(), "room": room}

    @measure
    def _solution(self) -> Solution:
        return solve_line(*self._by_machine())

    def _by_machine(self) -> tuple[Array, Array, Array, Array, Array]:
        """The parameters of one scenario, each at its full length."""
        means, scvs, rates, repairs = jnp.broadcast_arrays(
            self.service_means, self.service_scvs, self.failure_rates, self.repair_means
        )
        return means, jnp.broadcast_to(self.buffers, len(means) - 1), scvs, rates, repairs
