"""A triple integrator, in coordinates in which round-off scatters its poles."""

from lmigen import designs


def model():
    A = [[-1.1, 1, 0], [-0.7, 0, 1], [-0.209, -0.51, 1.1]]
    plant = designs.uncertain_plant(A, [[1, 0], [0, 0], [1, 1]], [[1, 0, 0]], time="continuous")
    return designs.state_feedback(plant, "h2", controls=1, decay=1.0)
