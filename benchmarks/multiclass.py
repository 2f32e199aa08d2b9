"""The speed of `simulate` on two generated `MulticlassQueue` models, beside the same models in Ciw.

Run it with `python -m benchmarks.multiclass`. Both times include drawing random numbers, and exclude compiling. Ciw
has no skills, so each model has one group.
"""

import ciw
import jax
import numpy as np

import jaxq as jq

from .timing import race

SHARES, MEANS, SCV = np.array([0.2, 0.3, 0.5]), np.array([1.5, 1.0, 0.8]), 0.5


def ciw_mean_waits(rates, servers, patience, customers):
    """Each class's mean wait in one run of about this many customers, of whom the first fifth are a warm-up."""
    ciw.seed(0)
    names = [f"class {number}" for number in range(len(rates))]

    def by_class(distributions):
        return {name: [each] for name, each in zip(names, distributions, strict=True)}

    options = {}
    if patience:
        options["reneging_time_distributions"] = by_class(ciw.dists.Exponential(1 / patience) for _ in names)
    network = ciw.create_network(
        arrival_distributions=by_class(map(ciw.dists.Exponential, rates)),
        service_distributions=by_class(ciw.dists.Gamma(1 / SCV, mean * SCV) for mean in MEANS),
        number_of_servers=[servers],
        priority_classes={name: number for number, name in enumerate(names)},
        **options,
    )
    run, duration = ciw.Simulation(network), customers / rates.sum()
    run.simulate_until_max_time(duration)
    records = [record for record in run.get_all_records() if record.arrival_date > duration / 5]
    return np.array([np.mean([each.waiting_time for each in records if each.customer_class == name]) for name in names])


def main(theirs_in_all=40_000, customers=100_000, replications=16):
    for name, servers, load, patience in (("5 servers", 5, 0.8, None), ("50 servers, abandonment", 50, 1.0, 2.0)):
        rates = SHARES * load * servers / (SHARES @ MEANS)
        services = [jq.from_scv(mean, SCV) for mean in MEANS]
        queue = jq.MulticlassQueue(rates, services, servers, patience=patience and jq.Exponential(1 / patience))
        waits = {}

        def ours(queue=queue, waits=waits):
            waits["jaxq"] = np.asarray(jq.simulate(queue, jax.random.key(0), customers, replications).mean_wait.value)

        def theirs(model=(rates, servers, patience), waits=waits):
            waits["Ciw"] = ciw_mean_waits(*model, theirs_in_all)

        (our_time, compiling), (their_time, _) = race(ours, theirs, rounds=2)
        # Ciw's warm-up is among its customers, so that of `simulate` is counted too.
        our_rate, their_rate = replications * (customers + customers // 4) / our_time, theirs_in_all / their_time
        print(
            f"{name}: jaxq {our_rate:,.0f} customers a second after {compiling:.0f} s to compile, Ciw "
            f"{their_rate:,.0f}, ratio {our_rate / their_rate:.0f}. Mean waits {waits['jaxq'].round(3)} and "
            f"{waits['Ciw'].round(3)}."
        )


if __name__ == "__main__":
    main()
