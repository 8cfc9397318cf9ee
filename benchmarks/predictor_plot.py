"""Draw docs/images/predictors.png: the three predictors of models/predictor.py, on the same gaps.

python benchmarks/predictor_plot.py [FILE]
"""

import io
import sys
from pathlib import Path

import numpy as np
import scipy.signal
from PIL import Image  # comes with matplotlib

from lmigen.deployment.rounding import rounded_law
from lmigen.emit.c import Runner, best_runner
from lmigen.emit.figures import figure_bytes, new_figure, plain_log_ticks
from lmigen.files.model_file import load_model

ROOT = Path(__file__).parents[1]
PLANT, PERIOD, GAPS = ([10], [1, 6, 11, 6]), 0.05, range(3, 31)
METHODS = {"constant": "C1", "average": "C2", "scheduled": "C0"}
SEQUENCES, MEASUREMENTS, SHOWN_SECONDS = 200, 12, 5.0


def plant_response(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The input and the output. The plant has run for 1 s when the predictors start from zero."""
    u = np.where(np.arange(steps + 20) < 60, 1.0, -0.5)
    _, y, _ = scipy.signal.lsim(PLANT, u, PERIOD * np.arange(len(u)), interp=False)
    return u[20:], y[20:]


def predictions(runner: Runner, u: np.ndarray, y: np.ndarray, measured: np.ndarray) -> np.ndarray:
    runner.reset()
    rows = ({"u": u[k - 1], "measured": k in measured, "y": y[k]} for k in range(1, measured[-1] + 1))
    return np.concatenate([[0.0], runner.run(rows).outputs["y_hat"][:, 0]])


def draw() -> bytes:
    sequences = np.random.default_rng(0).choice(GAPS, (SEQUENCES, MEASUREMENTS)).cumsum(axis=1)
    u, y = plant_response(sequences.max() + 1)
    time = PERIOD * np.arange(len(y))
    with new_figure(9, 3.4) as figure:
        left, right = figure.subplots(1, 2, width_ratios=[1.25, 1])
        shown = time <= SHOWN_SECONDS
        left.plot(time[shown], y[shown], color="0.8", linewidth=5, label="plant")
        for method, colour in METHODS.items():
            model = load_model(ROOT / "models" / "predictor.py", {"method": method}).model
            law = rounded_law(model.solve())
            runner = best_runner(law)
            runs = [predictions(runner, u, y, measured) for measured in sequences]
            left.plot(time[: len(runs[0])], runs[0], color=colour, linewidth=1.3, label=method)
            errors = [y[steps - 1] - run[steps - 1] for run, steps in zip(runs, sequences, strict=True)]
            certified = np.ceil(1000 * law.bounds["decay"]) / 1000
            label = f"{method}: {certified:.3f}" + " in the mean" * (method == "average")
            rms = np.sqrt(np.mean(np.square(errors), axis=0))
            right.semilogy(np.arange(MEASUREMENTS), rms, "o-", color=colour, label=label)
        left.plot(time[sequences[0]], y[sequences[0]], "ko", markersize=5, label="measurement")
        left.set(xlim=(0, SHOWN_SECONDS), ylim=(-0.6, 2), xlabel="time (s)", ylabel="output")
        left.set_title("One sequence of gaps", fontsize=11)
        left.legend(fontsize=9, loc="upper right")
        right.set(xlabel="measurements so far", ylabel="RMS error before the next one")
        right.set_title(f"The same {SEQUENCES} sequences for each", fontsize=11)
        right.legend(
            title="certified decay", alignment="left", fontsize=9, title_fontsize=9, loc="lower left"
        )
        plain_log_ticks(right)
    smaller = io.BytesIO()
    picture = Image.open(io.BytesIO(figure_bytes(figure))).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return smaller.getvalue()


if __name__ == "__main__":
    Path(sys.argv[1] if sys.argv[1:] else ROOT / "docs" / "images" / "predictors.png").write_bytes(draw())
