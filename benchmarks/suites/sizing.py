"""Trusses and water networks whose members come from a catalogue. The data are those of the literature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from asem_cli.engine.core.space import Vector

MODULUS, DENSITY = 1e4, 0.1
HAZEN_WILLIAMS, FLOW_POWER = 130, 1.852


@dataclass(frozen=True)
class Sizing:
    # Gives the results that the limits name, for a size of each member.
    simulate: Callable[..., dict[str, Vector]]
    sizes: Sequence[float]
    # Of each size, for a unit of length.
    prices: Sequence[float]
    lengths: Sequence[float]
    limits: list[str]
    best_design: Sequence[float]

    def cost(self, sizes: Sequence[float]) -> float:
        return float(np.interp(sizes, self.sizes, self.prices) @ self.lengths)

    def excesses(self, sizes: Vector) -> list[float]:
        """The worst of each limit, as a share of it."""
        results, found = self.simulate(sizes), []
        for name, sign, end in map(str.split, self.limits):
            values = results[name.removeprefix("abs(").removesuffix(")")] / float(end)
            found.append(float(abs(values).max() - 1 if sign == "<=" else 1 - values.min()))
        return found

    @property
    def best(self) -> float:
        return self.cost(self.best_design)

    def stated(self, seed: int, *, is_cost_known: bool = True) -> dict[str, Any]:
        """Seed 0 starts in the middle of the catalogue, and any other at random."""

        def model(member: dict[str, Vector]) -> dict[str, Any]:
            return self.simulate(member["size"]) | {"bill": self.cost(member["size"].tolist())}

        member: dict[str, Any] = {
            "table": {"size": self.sizes, "price": self.prices},
            "size": len(self.lengths),
        }
        member |= {"start": np.random.default_rng(seed).choice(self.sizes, len(self.lengths))} if seed else {}
        objective = "sum(length * member.price)" if is_cost_known else "bill"
        problem = {"variables": {"member": member}, "data": {"length": self.lengths}, "objective": model}
        return problem | {"minimize": objective, "subject_to": self.limits, "seed": seed}


def truss(
    nodes: Any,
    groups: Any,
    loads: dict[int, Any],
    pinned: int,
    areas: Any,
    limits: tuple[float, float],
    best: Any,
) -> Sizing:
    """Nodes count from 1, and the last `pinned` of them are held. The bars of a group share an area."""
    places = np.array(nodes, dtype=float)
    ends, owners = (
        np.array([bar for group in groups for bar in group]) - 1,
        np.repeat(np.arange(len(groups)), [len(each) for each in groups]),
    )
    spans = places[ends[:, 1]] - places[ends[:, 0]]
    lengths, free = np.linalg.norm(spans, axis=1), (len(places) - pinned) * places.shape[1]
    stretch = np.zeros((len(ends), *places.shape))
    for bar, (first, second) in enumerate(ends):
        stretch[bar, first], stretch[bar, second] = -spans[bar] / lengths[bar], spans[bar] / lengths[bar]
    strain = stretch.reshape(len(ends), -1)[:, :free] / lengths[:, None]

    def simulate(sizes: Vector, loads: dict[int, Any] = loads) -> dict[str, Vector]:
        forces = np.zeros(places.shape)
        forces[np.array(list(loads)) - 1] = list(loads.values())
        sag = np.linalg.solve(strain.T * (MODULUS * sizes[owners] * lengths) @ strain, forces.ravel()[:free])
        return {"stress": MODULUS * strain @ sag, "sag": sag}

    lines = [f"abs(stress) <= {limits[0]}", f"abs(sag) <= {limits[1]}"]
    return Sizing(
        simulate,
        areas,
        [DENSITY * each for each in areas],
        np.bincount(owners, lengths).tolist(),
        lines,
        best,
    )


def network(
    pipes: Any, lengths: Any, demands: Any, heads: Any, inches: Any, prices: Any, best: Any
) -> Sizing:
    """Node 1 is the reservoir, and `heads` is its height above each other node. Demands are in m³/h."""
    incidence = np.zeros((len(demands) + 1, len(pipes)))
    for pipe, (first, second) in enumerate(pipes):
        incidence[first - 1, pipe], incidence[second - 1, pipe] = -1, 1
    incidence, loops = incidence[1:], np.linalg.svd(incidence[1:])[2][len(demands) :].T
    to_losses = np.linalg.pinv(incidence.T)

    def simulate(sizes: Vector, demands: Any = demands) -> dict[str, Vector]:
        resistances = 10.667 * np.array(lengths) / HAZEN_WILLIAMS**FLOW_POWER / (0.0254 * sizes) ** 4.871
        flows = to_losses.T @ np.array(demands) / 3600
        for _ in range(200):  # Newton's method on the flow round each loop
            slopes = resistances * (abs(flows) + 1e-12) ** (FLOW_POWER - 1)
            step = loops @ np.linalg.solve(
                loops.T * (FLOW_POWER * slopes) @ loops, loops.T @ (slopes * flows)
            )
            flows = flows - step
            if abs(step).max() < 1e-12:
                break
        return {"pressure": heads - to_losses @ (slopes * flows)}

    return Sizing(simulate, inches, prices, lengths, ["pressure >= 30"], best)


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


def _pairs(text: str) -> list[tuple[int, ...]]:
    return [tuple(map(int, word.split("-"))) for word in text.split()]


HANOI_INCHES = _numbers("12 16 20 24 30 40")
SIZINGS = {
    "ten-bar truss": truss(
        [(720, 360), (720, 0), (360, 360), (360, 0), (0, 360), (0, 0)],
        [[bar] for bar in _pairs("3-5 1-3 4-6 2-4 3-4 1-2 4-5 3-6 2-3 1-4")],
        {2: (0, -100), 4: (0, -100)},
        2,
        _numbers(
            "1.62 1.80 1.99 2.13 2.38 2.62 2.63 2.88 2.93 3.09 3.13 3.38 "
            "3.47 3.55 3.63 3.84 3.87 3.88 4.18 4.22 "
            "4.49 4.59 4.80 4.97 5.12 5.74 7.22 7.97 11.5 13.5 13.9 14.2 15.5 "
            "16.0 16.9 18.8 19.9 22.0 22.9 26.5 30.0 33.5"
        ),
        (25, 2),
        _numbers("33.5 1.62 22.9 14.2 1.62 1.62 7.97 22.9 22.0 1.62"),
    ),
    "25-bar tower": truss(
        np.reshape(
            _numbers(
                "-37.5 0 200 37.5 0 200 -37.5 37.5 100 37.5 37.5 100 37.5 -37.5 100 -37.5 "
                "-37.5 100 -100 100 0 100 100 0 100 -100 0 -100 -100 0"
            ),
            (-1, 3),
        ),
        [
            _pairs(group)
            for group in [
                "1-2",
                " 1-4 2-3 1-5 2-6",
                " 2-5 2-4 1-3 1-6",
                " 3-6 4-5",
                " 3-4 5-6",
                " 3-10 6-7 4-9 5-8",
                " 3-8 4-7 6-9 5-10",
                " 3-7 4-8 5-9 6-10",
            ]
        ],
        {1: (1, -10, -10), 2: (0, -10, -10), 3: (0.5, 0, 0), 6: (0.6, 0, 0)},
        4,
        [each / 10 for each in (*range(1, 27), 28, 30, 32, 34)],
        (40, 0.35),
        _numbers("0.1 0.3 3.4 0.1 2.1 1.0 0.5 3.4"),
    ),
    # Alperovits and Shamir, 1977.
    "two-loop network": network(
        _pairs("1-2 2-3 2-4 4-5 4-6 6-7 3-5 5-7"),
        [1000] * 8,
        _numbers("100 100 120 270 330 200"),
        210 - np.array(_numbers("150 160 155 150 165 160")),
        _numbers("1 2 3 4 6 8 10 12 14 16 18 20 22 24"),
        _numbers("2 5 8 11 16 23 32 50 60 90 130 170 300 550"),
        _numbers("18 10 16 4 16 10 10 1"),
    ),
    "Hanoi network": network(
        [(node, node + 1) for node in range(1, 13)]
        + _pairs(
            "10-14 14-15 15-16 17-16 18-17 19-18 3-19 3-20 20-21 21-22 20-23 23-24 24-25 25-26 26-27 27-16"
        )
        + _pairs("23-28 28-29 29-30 30-31 32-31 25-32"),
        _numbers(
            "100 1350 900 1150 1450 450 850 850 800 950 1200 3500 800 500 550 2730 1750 800 400 "
            "2200 1500 500 2650 1230 1300 850 300 750 1500 2000 1600 150 860 950"
        ),
        _numbers(
            "890 850 130 725 1005 1350 550 525 525 500 560 940 615 280 310 865 1345 60 "
            "1275 930 485 1045 820 170 900 370 290 360 360 105 805"
        ),
        100.0,
        HANOI_INCHES,
        [1.1 * each**1.5 for each in HANOI_INCHES],
        _numbers(
            "40 40 40 40 40 40 40 40 40 30 24 24 20 16 12 12 16 24 20 40 "
            "20 12 40 30 30 20 12 12 16 12 12 16 16 24"
        ),
    ),
}
