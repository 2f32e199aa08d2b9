"""How many requests a second can a language-model server take, if 99% must start within two seconds?

It works on up to 48 requests at once, and each step is slower the more there are. 128 more can queue.
"""

import jax.numpy as jnp

import jaxq as jq

SLOTS, ROOM = 48, 176


def completion_rates(slowdown):
    batch = jnp.minimum(jnp.arange(1, ROOM + 1), SLOTS)
    return batch / (6.3 + slowdown * batch)


def server(rate, slowdown):
    return jq.StateDependentQueue(rate, completion_rates(slowdown), SLOTS)


def largest_rate(target, slowdown):
    return jq.solve(lambda rate: server(rate, slowdown).wait_sf(target), 0.01, 1.0, 5.0).x


result = jq.sensitivity(largest_rate, target=2.0, slowdown=0.13)
best = server(result.value, 0.13)
print(f"It takes {result.value:.3f} requests a second, where a full batch finishes {completion_rates(0.13)[-1]:.3f}.")
print(f"A request then takes {best.mean_sojourn():.1f} s on average.")
for name, elasticity in result.elasticity.items():
    print(f"1% more {name} changes that rate by {elasticity:+.2f}%.")
