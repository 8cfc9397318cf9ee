"""Designs in units for which lmigen changes the coordinates."""

from lmigen import designs


def model(design="norm"):
    A, B, C = [[0.9, 1e-5], [-2e3, 0.95]], [[1e-4, 0], [0, 3]], [[1e4, 0], [0, 0.5]]
    plant = designs.uncertain_plant(A, B, C, period=0.1)
    if design == "feedback":
        return designs.state_feedback(plant, "decay", controls=1)
    if design == "observer":
        return designs.observer(plant, "h2", controls=1, measurements=1, decay=0.95)
    return designs.hinf_bound(plant)
