"""Energy gains of time-varying systems over a finite horizon, found with no LMI."""

import numpy as np


def worst_disturbance(systems):
    """The gain from zero state along this list of (A, B, C, D), and the disturbance that attains it."""
    steps, (states, inputs) = len(systems), systems[0][1].shape
    response, rows = np.zeros((states, steps * inputs)), []
    for k, (A, B, C, D) in enumerate(systems):
        now = np.eye(inputs, steps * inputs, k * inputs)
        rows.append(C @ response + D @ now)
        response = A @ response + B @ now
    _, gains, directions = np.linalg.svd(np.vstack(rows), full_matrices=False)
    return gains[0], directions[0].reshape(steps, inputs)


def error_system(plant, estimator):
    """From w to z - zf, for the plant (A, B1, C1, D11, C2, D21) and the estimator (Af, Bf, Cf, Df)."""
    (A, B1, C1, D11, C2, D21), (Af, Bf, Cf, Df) = plant, estimator
    return (
        np.block([[A, np.zeros((len(A), len(Af)))], [Bf @ C2, Af]]),
        np.vstack([B1, Bf @ D21]),
        np.hstack([C1 - Df @ C2, -Cf]),
        D11 - Df @ D21,
    )


def plant_response(plants, w):
    """The signals z and y of a list of (A, B1, C1, D11, C2, D21), one row for each step."""
    x, z, y = np.zeros(len(plants[0][0])), [], []
    for (A, B1, C1, D11, C2, D21), now in zip(plants, w, strict=True):
        z.append(C1 @ x + D11 @ now)
        y.append(C2 @ x + D21 @ now)
        x = A @ x + B1 @ now
    return np.array(z), np.array(y)
