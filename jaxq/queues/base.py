"""What every queue offers, and the one statement of Little's law."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._core.measure import measure
from .._core.parameters import Parametric
from .._jax.guards import guarded, plus, ratio, times
from .._sample_paths.heavy_tails import Index, of_any_model
from .._sample_paths.runs import Simulator


class Queue(Parametric):
    """The base of every model.

    A model gives `utilization` and `mean_wait` as measures, and the plain methods `entry_rate` and `mean_service`,
    all written for one scenario. The other means and the throughput follow.
    """

    # Set by `@simulation`.
    _simulator: ClassVar[Simulator | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # As measures, these two are right for a batch of parameters too.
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
        """The offered load a server. It may exceed 1."""
        raise NotImplementedError(f"{type(self).__name__} must define utilization().")

    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service; `inf` if the queue grows without end."""
        raise NotImplementedError(f"{type(self).__name__} must define mean_wait().")

    def entry_rate(self) -> Array:
        """The rate of the customers over whom `mean_wait` averages: those who get in."""
        raise NotImplementedError(f"{type(self).__name__} must define entry_rate().")

    def mean_service(self) -> Array:
        """Their mean time from the end of the wait to departure."""
        raise NotImplementedError(f"{type(self).__name__} must define mean_service().")

    @measure
    def mean_sojourn(self) -> Array:
        """The mean time from arrival to departure."""
        return plus(self.mean_wait(), self.mean_service())

    @measure
    def mean_in_queue(self) -> Array:
        """The mean number waiting, averaged over time."""
        return times(self.entry_rate(), self.mean_wait())

    @measure
    def mean_in_system(self) -> Array:
        """The mean number waiting or in service, averaged over time."""
        return times(self.entry_rate(), self.mean_sojourn())

    @measure
    def throughput(self) -> Array:
        """The rate of departures: that of entry or, if the queue grows without end, the most that can be served."""
        return guarded(~self._is_stable(), ratio, self.entry_rate(), self.utilization(), otherwise=self.entry_rate())

    def _is_stable(self) -> Array:
        # A queue that turns customers away is stable at any load, and a heavy tail makes a stable one's wait infinite.
        return ~((self.utilization() >= 1) & jnp.isinf(self.mean_wait()))

    # What `simulate` needs to know for its limits. The defaults are safe for any model.

    def _tails(self, draws: Array) -> dict[str, Index]:
        """The tail index of each simulated measure that can have a heavy tail, in `draws` customers in all."""
        return of_any_model(self, draws)

    def _may_wait(self) -> Array | bool:
        """False if the chance of waiting is known to be 0 or 1, so that a run which finds that is right."""
        return True

    def _may_abandon(self) -> Array | bool:
        """False if nobody can, though the model's paths have a place for it."""
        return True


class UnlimitedRoom(Queue):
    """A queue that keeps every customer, and so is stable exactly when its load is below 1."""

    def _load(self) -> Array:
        """The load that a long queue puts on a server."""
        return self.utilization()

    def _is_stable(self) -> Array:
        return ~(self._load() >= 1)

    def _slack(self) -> Array:
        """1 less that load, rounded as in the model's own solution, so that the two cancel in heavy traffic."""
        return 1 - self._load()
