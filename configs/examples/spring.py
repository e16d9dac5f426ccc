"""The tension spring of Belegundu and Arora, with whole coils and wire from stock. Lengths are in inches."""


def weight(coils: int, diameter: float, wire: float) -> float:
    return (coils + 2) * diameter * wire**2


def limits(coils: int, diameter: float, wire: float) -> list[float]:
    """Each is met when it is 0 or less."""
    deflection = 1 - diameter**3 * coils / (71_785 * wire**4)
    shear = (4 * diameter**2 - wire * diameter) / (12_566 * wire**3 * (diameter - wire))
    shear += 1 / (5_108 * wire**2) - 1
    surge = 1 - 140.45 * wire / (diameter**2 * coils)
    outer_diameter = (diameter + wire) / 1.5 - 1
    return [deflection, shear, surge, outer_diameter]
