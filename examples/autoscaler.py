"""How high can an autoscaler's target utilization be, if new servers take ten minutes to start?

The goal is that 99% of the day's jobs start within 10 seconds. The traffic is generated. Times are in minutes.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq

PERIOD, SERVICE_TIME, LEAST_SERVERS = 10.0, 0.5, 3
TARGET_WAIT, GOAL = 10 / 60, 0.99

# Jobs a minute: a daily cycle, and a rush at 07:00 that builds up faster than servers can start.
hours = (np.arange(144) + 0.5) * PERIOD / 60
rates = 30 + 100 * np.sin(np.pi * hours / 24) ** 4 + 120 * np.exp(-(((hours - 7) / 0.4) ** 2))


def servers(target, delay):
    """The autoscaler orders servers for the load that it sees, and they start `delay` periods later."""
    return jnp.maximum(np.roll(rates, delay) * SERVICE_TIME / target, LEAST_SERVERS)


def day(staffing):
    return jq.TimeVaryingMMc(rates, 1 / SERVICE_TIME, staffing, PERIOD, states=1024)


def on_time(staffing):
    return day(staffing).service_level(TARGET_WAIT) @ rates / rates.sum()


def best_target(delay):
    return jq.solve(lambda target: on_time(servers(target, delay)), GOAL, 0.5, 0.85).x


targets, staffing = {}, {}
figure, (above, below) = plt.subplots(2, sharex=True)
above.plot(hours, rates * SERVICE_TIME, "k:", label="offered load")
for delay, name in enumerate(["no delay", "a delay of 10 minutes"]):
    # The search takes fractions of a server, so that it has a derivative. A real autoscaler rounds up.
    targets[delay] = float(best_target(delay))
    staffing[delay] = np.ceil(servers(targets[delay], delay))
    seconds = 60 * day(staffing[delay]).wait_quantile(0.99)
    print(f"With {name}, aim for a utilization of {targets[delay]:.1%}.")
    print(
        f"  Rounded up, that takes {staffing[delay].mean() * 24:.0f} server-hours, and {on_time(staffing[delay]):.2%} "
        f"of jobs start in time. In the worst period, the 99th percentile of the wait is {seconds.max():.0f} s."
    )
    above.step(hours, staffing[delay], where="mid", label=name)
    below.step(hours, seconds, where="mid")

above.set(ylabel="servers")
above.legend()
below.set(xlabel="hour of the day", ylabel="99th percentile of the wait (s)")
figure.savefig("autoscaler.png")
print("Wrote autoscaler.png")
