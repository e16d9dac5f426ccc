"""A day at a supermarket's checkout, with one queue for all tills.

Its last line is the cost per hour, then the minutes by which the mean wait exceeds the limit.
"""

import argparse
import random
from collections.abc import Generator
from statistics import fmean

import simpy

ARRIVALS_PER_MINUTE = 3.0
CUSTOMERS = 2_000
WAIT_LIMIT = 1.0


def mean_wait(cashiers: int, rate: float, seed: int) -> float:
    chance = random.Random(seed)
    store = simpy.Environment()
    tills = simpy.Resource(store, cashiers)
    waits = []

    def customer(work: float) -> Generator[simpy.Event, None, None]:
        arrived = store.now
        with tills.request() as turn:
            yield turn
            waits.append(store.now - arrived)
            yield store.timeout(work / rate)

    def door() -> Generator[simpy.Event, None, None]:
        for _ in range(CUSTOMERS):
            yield store.timeout(chance.expovariate(ARRIVALS_PER_MINUTE))
            store.process(customer(chance.expovariate(1.0)))

    store.process(door())
    store.run()
    return fmean(waits)


def hourly_cost(cashiers: int, rate: float) -> float:
    """A wage, and equipment whose price rises steeply with its speed."""
    return cashiers * (15 + 30 * rate**2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cashiers", type=int, required=True)
    parser.add_argument("--rate", type=float, required=True)
    parser.add_argument("--seed", type=int, default=1)
    design = parser.parse_args()
    wait = mean_wait(design.cashiers, design.rate, design.seed)
    print(f"{CUSTOMERS} customers waited {wait:.2f} minutes on average")
    print(hourly_cost(design.cashiers, design.rate), wait - WAIT_LIMIT)
