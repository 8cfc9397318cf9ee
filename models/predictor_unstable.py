"""An output predictor for an unstable plant: how long may the gaps between measurements be?

Example 6 of Peñarrocha, Sala, Sanchis and Albertos, "Output prediction under random measurements", 2005.
"""

from lmigen import Model, designs


def model(method: str = "constant", max_gap: int = 3, decay: float | None = 0.6) -> Model:
    plant = ([10, -2], [1, -5, 0])  # (10 s - 2) / (s^2 - 5 s)
    gaps = range(1, max_gap + 1)
    return designs.output_predictor(plant, 0.02, gaps, method, decay=decay, name="predictor_unstable")
