"""This simulator gives the reflectance of glass under layers that alternate a fluoride and an oxide."""

import numpy as np

WAVELENGTHS = np.linspace(450, 650, 5)  # nm
GLASS, FLUORIDE, OXIDE = 1.52, 1.38, 2.1


def reflectance(layers: int, thickness: np.ndarray) -> dict[str, np.ndarray]:
    """Return the reflectance in per cent at each wavelength. The first layer is the outermost."""
    admittance = np.full(len(WAVELENGTHS), GLASS + 0j)
    for layer in reversed(range(layers)):
        index = OXIDE if layer % 2 else FLUORIDE
        tangent = 1j * np.tan(2 * np.pi * index * thickness[layer] / WAVELENGTHS)
        admittance = index * (admittance + index * tangent) / (index + admittance * tangent)
    return {"reflectance": 100 * abs((1 - admittance) / (1 + admittance)) ** 2}
