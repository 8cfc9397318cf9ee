"""An output predictor for a plant that is measured every 3 to 30 periods, at random.

Example 5 of Peñarrocha, Sala, Sanchis and Albertos, "Output prediction under random measurements", 2005.
"""

from lmigen import Model, designs


def model(method: str = "scheduled") -> Model:
    plant = ([10], [1, 6, 11, 6])  # 10 / (s^3 + 6 s^2 + 11 s + 6)
    return designs.output_predictor(plant, period=0.05, gaps=range(3, 31), method=method)
