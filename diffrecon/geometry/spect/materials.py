"""How strongly tissues and collimators attenuate photons."""

import numpy as np

from diffrecon import _checks

#: NIST's mass attenuation coefficients in cm²/g (Hubbell and Seltzer) by keV, after each material's density in g/cm³.
#: An energy that stands twice is the K edge.
_TABLES: dict[str, tuple[float, list[tuple[float, float]]]] = {
    "water": (1.0, [(60, 0.2059), (80, 0.1837), (100, 0.1707), (150, 0.1505), (200, 0.1370), (300, 0.1186),
                    (400, 0.1061), (500, 0.09687), (600, 0.08956)]),
    "bone": (1.92, [(60, 0.3148), (80, 0.2229), (100, 0.1855), (150, 0.1480), (200, 0.1309), (300, 0.1113),
                    (400, 0.09908), (500, 0.09022), (600, 0.08332)]),
    "lead": (11.35, [(60, 5.021), (80, 2.419), (88, 1.910), (88, 7.683), (100, 5.549), (150, 2.014), (200, 0.9985),
                     (300, 0.4031), (400, 0.2323), (500, 0.1614), (600, 0.1248)]),
    "tungsten": (19.3, [(60, 3.713), (69.5, 2.552), (69.5, 11.23), (80, 7.810), (100, 4.438), (150, 1.581),
                        (200, 0.7844), (300, 0.3238), (400, 0.1925), (500, 0.1378), (600, 0.1093)]),
}  # fmt: skip


def attenuation_of(material: str, energy: float) -> float:
    """Per mm, for photons of ``energy`` keV."""
    (density, table), energy = _TABLES[material], _checks.number("energy in keV", energy, 60, 600, closed=True)
    energies, coefficients = np.log(table).T
    return density * float(np.exp(np.interp(np.log(energy), energies, coefficients))) / 10
