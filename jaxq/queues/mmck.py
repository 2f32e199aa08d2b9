"""The M/M/c/K queue, and Erlang B."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from .._core.domains import Condition
from .._numerics.gamma_integral import gamma_integral
from .._numerics.near_zero import SMALL, exp_tail, power
from .._numerics.special import exp_ratios
from .._sample_paths.runs import BLOCKING, fcfs_with_blocking
from ..extend import Path, Real, Sizes, guarded, measure, nan_unless, non_negative, parameter, positive, simulation
from ._methods.identities.waiting_time import WaitingTime, smooth_quantile
from ._methods.markov.birth_death import BirthDeath
from .base import FiniteRoom

# The wait's distribution is a difference of logarithms that grow with the waiting room (`room`, in this file).
# With more room than this, fewer than seven digits are left.
_MOST_ROOM = 2e7
# Enough terms of the series to reach rounding error at `SMALL`, in the value and in two derivatives.
_BRIEF_TERMS = 9
# With less room than this, `1 - rho^room` can cancel, while its derivatives can be taken through logarithms.
_LITTLE_ROOM = 0.5


def _geometric(log_ratio: Array, terms: Array) -> tuple[Array, Array]:
    """For weights `ratio^j` on `j = 0..terms - 1`: the log of their sum over `terms`, and the mean of `j`.

    For a ratio above 1 the sum is in units of `ratio^terms`.
    """
    rising = log_ratio > 0

    def parts(x: Array) -> tuple[Array, Array]:
        """The log of the integral of `exp(x u)` over [0, 1], in units of its peak, and the mean of `u` under it."""
        _, first, second = exp_ratios(jnp.where(rising, x, -x))
        return jnp.log(first), jnp.where(rising, second / first, _falling_mean(x, first, second))

    (whole, whole_mean), (one, one_mean) = parts(terms * log_ratio), parts(log_ratio)

    # For a small ratio that difference of means cancels, and the textbook form does not.
    def light(x: Array, terms: Array) -> Array:
        return 1 / jnp.expm1(-x) - terms * jnp.exp(terms * x) / -jnp.expm1(terms * x)

    return whole - one - jnp.where(rising, log_ratio, 0.0), guarded(
        (log_ratio < -1) & (terms > 0), light, log_ratio, terms, otherwise=terms * whole_mean - one_mean
    )


def _falling_mean(x: Array, first: Array, second: Array) -> Array:
    """The mean of `u` under `exp(x u)` on [0, 1], for `x <= 0`. Far from 0 the first form would cancel."""
    far = jnp.minimum(x, -1.0)
    return jnp.where(x > -2, 1 - second / first, -1 / far + jnp.exp(far) / jnp.expm1(far))


class MMcK(FiniteRoom, BirthDeath, WaitingTime):
    """The M/M/c/K queue: M/M/c with room for a limited number of customers. With no waiting room it is Erlang B.

    An arrival who finds the system full is blocked: it is lost, and does not try again. The queue is therefore stable
    at any utilization. Waits and sojourns are those of the admitted customers, while `prob_blocked` and `service_level`
    are fractions of all arrivals. All measures are exact.

    Args:
        arrival_rate: Customers per unit of time (lambda), blocked ones included; at least 0.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.
        servers: The number of servers (c), positive. It need not be whole, so the measures have derivatives in it.
        capacity: The most customers in the system (K), counting those in service, so at least `servers`. It is not the
            size of the waiting room. It need not be whole.

    Raises:
        ValueError: A concrete parameter is out of range, or `capacity` is less than `servers`. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> lines = jq.MMcK(arrival_rate=2.0, service_rate=1.0, servers=2, capacity=2)
        >>> print(f"{lines.prob_blocked():.3f}")
        0.400
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)
    capacity: Real = parameter(positive)

    def _conditions(self) -> Iterator[Condition]:
        message = "capacity counts those in service, so it must be at least servers = {}, but got {}."
        yield Condition(self.capacity >= self.servers, message, (self.servers, self.capacity))

    @measure
    def prob_blocked(self) -> Array:
        """The probability that an arrival finds the system full, and is lost.

        With `capacity` equal to `servers`, this is the Erlang B formula.

        Returns:
            A probability, over all arrivals.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MMcK(arrival_rate=2.0, service_rate=1.0, servers=2, capacity=4)
            >>> print(f"{queue.prob_blocked():.4f}")
            0.2222
        """
        log_full = self._room() * jnp.where(self._log_load() > 0, 0.0, self._log_load())
        return jnp.where(self._is_light(), self._light_just_busy() * self._light_sums()[0], self._share(log_full))

    @measure
    def throughput(self) -> Array:
        return self.arrival_rate * self._prob_admitted()

    @measure
    def prob_wait(self) -> Array:
        """The probability that an admitted customer has to wait.

        Returns:
            A probability, over the customers who are not blocked.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MMcK(arrival_rate=2.0, service_rate=1.0, servers=2, capacity=4)
            >>> print(f"{queue.prob_wait():.4f}")
            0.5714
        """
        return self._prob_queued() / self._prob_admitted()

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service, for the admitted customers.

        Returns:
            A time. Blocked customers are left out, so read it together with `prob_blocked`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MMcK(arrival_rate=2.0, service_rate=1.0, servers=2, capacity=4)
            >>> print(f"{queue.mean_wait():.4f}")
            0.4286
        """
        ahead = _geometric(self._log_load(), self._room())[1]
        light = self._light_just_busy() * self._light_sums()[2]
        services = jnp.where(self._is_light(), light, self._prob_queued() * (1 + ahead)) / self._prob_admitted()
        return services / (self.servers * self.service_rate)

    @measure
    def _prob_queued(self) -> Array:
        """The probability that an arrival is admitted and has to wait."""
        usual = self._room() * self._share(_geometric(self._log_load(), self._room())[0])
        return jnp.where(self._is_light(), self._light_just_busy() * self._light_sums()[1], usual)

    @measure
    def _prob_admitted(self) -> Array:
        blocked = self.prob_blocked()
        return jnp.where(blocked > 0.5, self._prob_free() + self._prob_queued(), 1 - blocked)

    @measure
    def _light_sums(self) -> tuple[Array, Array, Array]:
        """In light traffic: `rho^room`, and the sums of `rho^j` and of `(j + 1) rho^j` over `j < room`."""
        rate, full_rate, room = self._light_rate(), self.servers * self.service_rate, self._room()
        load, last = rate / full_rate, power(rate, full_rate, room)
        little = (room < _LITTLE_ROOM) & (room > 0) & (load > 0)
        total = guarded(little, lambda x, room: -jnp.expm1(room * jnp.log(x)), load, room, otherwise=1 - last)
        total /= 1 - load
        return last, total, (total - room * last) / (1 - load)

    def _light_queue_factor(self) -> Array:
        return self._light_sums()[1] / self.servers

    def _sizes(self) -> dict[str, Array]:
        return super()._sizes() | {"capacity": self.capacity}

    def _room(self) -> Array:
        return self.capacity - self.servers

    def _log_load(self) -> Array:
        # The floor keeps this and two derivatives finite. Light traffic has formulas of its own.
        return jnp.log(jnp.maximum(self.utilization(), 1e-100))

    def _log_unit(self) -> Array:
        return self._room() * jnp.where(self._log_load() > 0, self._log_load(), 0.0)

    @measure
    def _log_total(self) -> Array:
        # With the room as a factor outside the logarithm, this is smooth where there is none.
        no_queue = self._log_no_queue() - self._log_unit()
        each = self._log_load() + _geometric(self._log_load(), self._room())[0]
        top = lax.stop_gradient(jnp.maximum(no_queue, each))
        return top + jnp.log(jnp.exp(no_queue - top) + self._room() * jnp.exp(each - top))

    def _log_queue_factor(self, queued: Array) -> Array:
        def factor(x: Array, room: Array, servers: Array) -> Array:
            return jnp.log(room / servers) + _geometric(x, room)[0] + room * jnp.where(x > 0, x, 0.0)

        operands = self._log_load(), self._room() - queued, self.servers
        return guarded(self._room() > queued, factor, *operands, otherwise=-jnp.inf)

    def _most_present(self) -> Array:
        return self.capacity

    def _survival(self, x: Array, sojourn: bool) -> Array:
        services = self.servers * self.service_rate * x
        operands, queues = (self.utilization(), self._room(), services), self._room() > 0
        brief = services * jnp.maximum(self.utilization(), 1.0) < SMALL
        at_first = guarded(queues & brief, _brief_survival, *operands, otherwise=1.0)
        return self.prob_wait() * guarded(queues & ~brief, _queued_survival, *operands, otherwise=at_first)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        def survival(waiting: Array, *rest: Array) -> Array:
            return waiting * _queued_survival(*rest)

        start = 1 + _geometric(self._log_load(), self._room())[1]
        waiting = self.prob_wait()
        services = smooth_quantile(survival, p, waiting, start, waiting, self.utilization(), self._room())
        return services / (self.servers * self.service_rate)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self.prob_wait() == 0, 0.0, jnp.inf)

    @simulation(jumps=BLOCKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        return fcfs_with_blocking(*self._draw_customers(key, sizes.customers), sizes, self.servers, self.capacity)

    def _may_wait(self) -> Array:
        return self.capacity > self.servers


def _queued_survival(load: Array, room: Array, z: Array) -> Array:
    """The probability that a customer who has to wait is still waiting after `z` expected service completions.

    It is `rho^room exp(-z) (f(rho) - f(1)) / (1 - rho)` over the weight of the queue, where `f(r)` is the integral
    over `s > z` of `s^(room - 1) exp(-r (s - z)) / Gamma(room)`. Near `rho = 1` the quotient is taken inside.
    """
    light = (load * jnp.maximum(z, 1.0) < SMALL) & (room >= _LITTLE_ROOM)
    light_load, load = jnp.where(light, load, 0.0), jnp.where(light, SMALL, jnp.maximum(load, 1e-100))
    log_load = jnp.log(load)
    # Queue lengths whose probability is exp(-40) times the answer change nothing, and would cost digits.
    reach = lax.stop_gradient(jnp.where(load < 1, z + 40 - 40 / log_load, jnp.inf))
    room = jnp.where(room < reach, room, reach)
    low, high = jnp.where(load < 1, load, 1.0), jnp.where(load < 1, 1.0, load)

    def quotient(u: Array) -> Array:
        beyond = z * jnp.expm1(u)
        return beyond * exp_ratios((high - low) * beyond)[1]

    (larger, smaller), (inside, _) = jax.vmap(lambda r: gamma_integral(room - r * z, r * z, 1.0, quotient))(
        jnp.stack([low, high])
    )

    def outside(drop: Array, width: Array) -> Array:
        return -jnp.expm1(drop) / width

    difference = guarded(smaller - larger < -0.5, outside, smaller - larger, high - low, otherwise=inside)
    log_poisson = room * jnp.log(z) - z - gammaln(room + 1)
    log_last = room * jnp.where(log_load > 0, 0.0, log_load) - _geometric(log_load, room)[0]
    usual = jnp.exp(log_poisson + log_last + larger) * difference
    unfinished = room * jnp.exp(log_poisson + smaller)
    survival = guarded(light, _light_survival, light_load, room, z, unfinished, otherwise=usual)
    return nan_unless(room < _MOST_ROOM, survival)


def _light_survival(load: Array, room: Array, z: Array, unfinished: Array) -> Array:
    """The same with `f(rho)` as a series. `unfinished` is the probability of fewer than `room` completions by then."""
    arrivals, last = load * z, power(load, 1.0, room)
    beyond_room = power(arrivals, 1.0, room) * jnp.exp(-gammaln(room + 1)) * exp_tail(arrivals, room)
    return (jnp.exp(-z) * (jnp.exp(arrivals) - beyond_room) - last * unfinished) / (1 - last)


def _brief_survival(load: Array, room: Array, z: Array) -> Array:
    """The same as a series in a small `z`: a wait has ended if there were more services than customers ahead."""
    light = (load < SMALL) & (room >= _LITTLE_ROOM)
    log_load = jnp.log(jnp.where(light, SMALL, jnp.maximum(load, 1e-100)))
    rising, spread = jnp.where(log_load > 0, log_load, 0.0), _geometric(log_load, room)[0]
    light_load = jnp.where(light, load, 0.0)
    last = power(light_load, 1.0, jnp.where(light, room, 1.0))
    # The probability of finding nobody ahead in the queue, and that times `load^room`.
    first = jnp.where(light, (1 - light_load) / (1 - last), jnp.exp(-room * rising - spread) / room)
    beyond = jnp.where(light, first * last, jnp.exp(room * (log_load - rising) - spread) / room)

    def series(order: Array | float) -> Array:
        """The sum of `z^(k - 1) (1 + load + ... + load^(k - 1)) / ((order + 2) ... (order + k))` from `k = 1`."""
        term = own = total = jnp.ones(())
        for k in range(2, _BRIEF_TERMS + 1):
            own = own * load * z / (order + k)
            term = term * z / (order + k) + own
            total += term
        return total

    overfull = beyond * power(z, 1.0, room + 1) * jnp.exp(-gammaln(room + 2)) * series(room)
    return 1 - jnp.exp(-z) * (first * z * series(0.0) - overfull)
