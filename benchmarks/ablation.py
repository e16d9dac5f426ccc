"""What asem-plus loses without each of its parts, on the problems that it is developed on."""

from asem_cli.engine.plus.parameters import PARTS
from benchmarks.suites.coco import DEVELOPMENT, gaps, plus_gap, share
from benchmarks.suites.design import mean_rounds
from benchmarks.suites.development import DESIGNS, KINKED, WIDE

SEEDS, SIZES = range(10), (5, 10)
# Long runs are slow, so only the parts that look for other valleys get one.
LONG, LONG_PARTS = (10, DEVELOPMENT, 10_000), ("none", "scan", "restarts", "population", "hops")


def main() -> None:
    suites = {
        "9 designs": ([(design, design.optimum()) for design in DESIGNS.values()], SEEDS),
        "3 kinked": ([(design, 1.0) for design in KINKED], SEEDS),
        "32 variables": ([(WIDE, 1.0)], SEEDS[:2]),
    }
    print("| without |", " | ".join([*(f"COCO, {size}" for size in SIZES), "long", *suites]), "|")
    for part in ("none", *PARTS):
        shares = [f"{share(gaps(plus_gap, size, DEVELOPMENT, 100 * size, 1, part)):.3f}" for size in SIZES]
        shares.append(f"{share(gaps(plus_gap, *LONG, 1, part)):.3f}" if part in LONG_PARTS else "")
        costs = ["{:.0f} ({})".format(*mean_rounds(*each, part)) for each in suites.values()]
        print(f"| `{part}` |", " | ".join([*shares, *costs]), "|", flush=True)


if __name__ == "__main__":
    main()
