"""The base classes of the queueing models. Little's law is applied here, once for all of them."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._core.measure import measure
from .._core.parameters import Parametric
from .._jax.guards import guarded, plus, ratio, times
from .._sample_paths.heavy_tails import Index, of_any_model
from .._sample_paths.runs import Simulator


class Queue(Parametric):
    """The base class of every steady-state model.

    To write a model, define `utilization` and `mean_wait` as measures, and `entry_rate` and `mean_service` as plain
    methods, all for a single scenario. `mean_sojourn`, `mean_in_queue`, `mean_in_system` and `throughput` then follow,
    by Little's law.
    """

    # Set by `@simulation`.
    _simulator: ClassVar[Simulator | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Wrapping these two as measures makes them work for a batch of scenarios too.
        for name in ("entry_rate", "mean_service"):
            if name in vars(cls):
                setattr(cls, name, measure(getattr(cls, name)))
        marked = [name for name in vars(cls) if hasattr(getattr(cls, name, None), "jumps") and name != "_simulator"]
        if marked:
            cls._simulator = Simulator(marked[0], getattr(cls, marked[0]).jumps)
        elif cls._simulator is not None and cls._simulator.name in vars(cls):
            raise TypeError(
                f"{cls.__name__}.{cls._simulator.name} replaces a simulation, so it must be marked "
                "@simulation(jumps=...) too."
            )

    def utilization(self) -> Array:
        """The offered load per server (rho): the arrival rate times the mean service time, over the servers.

        In a stable queue that loses no customers, it is the fraction of time for which a server is busy. Blocked and
        abandoning customers count in the offered load, so where there are any, the servers are less busy than this.

        Returns:
            A pure number, at least 0. It may exceed 1.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).utilization():.2f}")
            0.75
        """
        raise NotImplementedError(f"{type(self).__name__} must define utilization().")

    def mean_wait(self) -> Array:
        """The mean time from a customer's arrival to the start of service (Wq), in the steady state.

        Customers who do not wait count with a wait of 0. Service is not included: for that, use `mean_sojourn`.

        Returns:
            A time. It is `inf` if the queue is unstable, or if a moment on which it depends is infinite.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).mean_wait():.4f}")
            1.2857
        """
        raise NotImplementedError(f"{type(self).__name__} must define mean_wait().")

    def entry_rate(self) -> Array:
        """The rate at which customers enter the system: the effective arrival rate in Little's law.

        These are the customers over whom `mean_wait` averages. Blocked customers are left out. Those who enter and then
        abandon are included.

        Returns:
            Customers per unit of time. A priority model gives one value for each class, and a network one for each
            node.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).entry_rate():.1f}")
            1.5
        """
        raise NotImplementedError(f"{type(self).__name__} must define entry_rate().")

    def mean_service(self) -> Array:
        """The mean time from the end of a customer's wait to departure: `mean_sojourn` less `mean_wait`.

        In most models it is the mean service time.

        Returns:
            A time. A priority model gives one value for each class, and a network one for each node.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=4.0, servers=2).mean_service():.2f}")
            0.25
        """
        raise NotImplementedError(f"{type(self).__name__} must define mean_service().")

    @measure
    def mean_sojourn(self) -> Array:
        """The mean time from arrival to departure (W), also called the response time or the time in the system.

        It is the wait plus the service, averaged over the customers who enter. Blocked customers are left out, and the
        sojourn of a customer who abandons ends at that moment.

        Returns:
            A time, which is `inf` if the queue is unstable. A priority model gives one value for each class, and a
            network one for each node.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).mean_sojourn():.4f}")
            2.2857
        """
        return plus(self.mean_wait(), self.mean_service())

    @measure
    def mean_in_queue(self) -> Array:
        """The mean number of customers waiting (Lq), averaged over time. Those in service are not counted.

        Returns:
            A number of customers, which is `inf` if the queue is unstable. A priority model gives one value for each
            class, and a network one for each node.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).mean_in_queue():.4f}")
            1.9286
        """
        return times(self.entry_rate(), self.mean_wait())

    @measure
    def mean_in_system(self) -> Array:
        """The mean number of customers waiting or in service (L), averaged over time.

        Returns:
            A number of customers, which is `inf` if the queue is unstable. A priority model gives one value for each
            class, and a network one for each node.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).mean_in_system():.4f}")
            3.4286
        """
        return times(self.entry_rate(), self.mean_sojourn())

    @measure
    def throughput(self) -> Array:
        """The long-run rate at which customers complete service.

        In a stable queue it is the arrival rate, less the customers who are blocked or abandon. In an unstable queue it
        is the most that the servers can do.

        Returns:
            Customers per unit of time.

        Example:
            >>> import jaxq as jq
            >>> print(jq.MMc(arrival_rate=[1.5, 3.0], service_rate=1.0, servers=2).throughput().round(1))
            [1.5 2. ]
        """
        return guarded(~self._is_stable(), ratio, self.entry_rate(), self.utilization(), otherwise=self.entry_rate())

    def _is_stable(self) -> Array:
        # Neither test is enough alone. A queue that blocks customers is stable at any load, and a heavy tail can make
        # the mean wait of a stable queue infinite.
        return ~((self.utilization() >= 1) & jnp.isinf(self.mean_wait()))

    # What `simulate` needs to know for its confidence intervals. The defaults are safe for any model.

    def _tails(self, draws: Array) -> dict[str, Index]:
        """The tail index of each simulated measure that can have a heavy tail, in `draws` customers in all."""
        return of_any_model(self, draws)

    def _may_wait(self) -> Array | bool:
        """False if the probability of waiting is known to be 0 or 1, so that a run which finds that is exact."""
        return True

    def _may_abandon(self) -> Array | bool:
        """False if nobody can abandon, although the model's sample paths have a field for abandonment."""
        return True


class UnlimitedRoom(Queue):
    """A queue that loses no customers, and so is stable exactly when its load is below 1."""

    @measure
    def utilization(self) -> Array:
        return times(self.entry_rate(), self.mean_service())

    @measure
    def throughput(self) -> Array:
        return jnp.where(self._is_stable(), self.entry_rate(), ratio(1.0, self.mean_service()))

    def _load(self) -> Array:
        """The load per server while the queue is long, which decides whether it is stable."""
        return self.utilization()

    def _is_stable(self) -> Array:
        return ~(self._load() >= 1)

    def _slack(self) -> Array:
        """1 minus that load, rounded as in the model's own solution so that the errors cancel in heavy traffic."""
        return 1 - self._load()


class FiniteRoom(Queue):
    """A queue that can hold only so many customers, and so is stable at any load. All who enter are served."""

    def entry_rate(self) -> Array:
        return self.throughput()

    def _is_stable(self) -> Array:
        return jnp.array(True)
