"""Trusses and water networks from catalogues: the cost over the best known, as a median over seeds."""

import numpy as np
from joblib import Parallel, delayed

from benchmarks.suites.sizing import SIZINGS, Sizing
from benchmarks.suites.specialists import optuna_on_sizes
from benchmarks.suites.stated import Trace, trace

# The calls after which the cost is taken, the excess that counts as near, and the seeds.
CASES = {
    "ten-bar truss": (100, 0.005, 10),
    "25-bar tower": (100, 0.005, 5),
    "two-loop network": (150, 0.003, 10),
    "Hanoi network": (500, 0.04, 3),
}
LONG_BUDGET, WORKERS, PEER_SEEDS, GP_BUDGET = 1_000, 8, 3, 100


def traces(
    sizing: Sizing, seeds: int, budget: int, workers: int = 1, near: float = 1e-9, **more: str
) -> list[Trace]:
    goal, is_cost_known = sizing.best * (1 + near), more.pop("cost", "known") == "known"

    def run(seed: int) -> Trace:
        stated = sizing.stated(seed, is_cost_known=is_cost_known) | {"options": more}
        return trace(stated, budget, workers, until=lambda best: best <= goal)

    return list(Parallel(-1)(map(delayed(run), range(seeds))))


def main() -> None:
    for name, (budget, near, seeds) in CASES.items():
        sizing = SIZINGS[name]

        def show(
            solver: str, calls: int, costs: list[float], name: str = name, best: float = sizing.best
        ) -> None:
            print(f"| {name} | {solver} | {calls} calls | {np.median(costs) / best - 1:+.2%} |", flush=True)

        ours = traces(sizing, seeds, LONG_BUDGET if name == "two-loop network" else budget)
        show("asem-plus", budget, [each.after(budget) for each in ours])
        print(
            "  at the best design in the end: "
            f"{sum(each.best[-1] < sizing.best * (1 + 1e-9) for each in ours)} of {seeds}"
        )
        print(
            "  own time per call: "
            f"{1e3 * sum(each.seconds for each in ours) / sum(len(each.best) for each in ours):.0f} ms"
        )
        show(
            "without `outputs`",
            budget,
            [each.after(budget) for each in traces(sizing, seeds, budget, without="outputs")],
        )
        if "network" not in name:
            show(
                "the cost is a result",
                300,
                [each.after(300) for each in traces(sizing, 5, 300, cost="learnt")],
            )
        if name != "Hanoi network":
            goal, many = sizing.best * (1 + near), traces(sizing, 3, 4 * budget, WORKERS, near)
            rounds = [np.median([each.rounds_to(goal) for each in found]) for found in (many, ours)]
            print(
                f"  rounds to +{near:.1%}: {rounds[0]:.0f} with {WORKERS} workers, {rounds[1]:.0f} with one"
            )
        peers = [("TPE", budget, PEER_SEEDS), *([("GP", GP_BUDGET, 2)] if name == "ten-bar truss" else [])]
        for sampler, calls, count in peers:
            found = Parallel(-1)(
                delayed(optuna_on_sizes)(sizing, sampler, seed, calls) for seed in range(count)
            )
            show(f"Optuna's {sampler}", calls, [each[-1] for each in found])


if __name__ == "__main__":
    main()
