"""Every reason for which a sound design gets no C in a precision."""

from __future__ import annotations

from itertools import product

import numpy as np

from lmigen.emit.c.vectors import make_vectors
from lmigen.errors import LmigenError
from lmigen.law.interpreter import NumpyLaw
from lmigen.law.record import PRECISIONS, BoundLaw
from lmigen.results.result import Result
from lmigen.simulation.driver import MOST_DRIFT, simulate
from lmigen.simulation.record import drift_text

# A pole this near the unit circle is an integrator's, on whichever side rounding has put it.
_MARGINAL = 1e-6
_MOST_CORNERS = 16
_COARSE, _COARSEST = 1e-5, 1e-2  # the step of an input, as a share of its range: to remark on, and to refuse


class BrokenByRounding(LmigenError):
    """The design is sound, but not as it would run: in this precision, or at its period."""


def broken(precision: str, reason: str) -> BrokenByRounding:
    fix = "Build in double, or change" if precision != "double" else "Change"
    return BrokenByRounding(
        f"Rounding to {precision} breaks the design: {reason}. {fix} to state coordinates that are less "
        "sensitive (a transfer function's are the worst), bound a gain that is huge (as pole_radius does), "
        "or design with more margin than the optimum leaves."
    )


def resolutions(law: BoundLaw, precision: str) -> list[str]:
    """A remark on each input whose range is narrow beside its distance from zero."""
    remarks = []
    for variable, (low, high) in law.ranges.items():
        step = float(np.finfo(PRECISIONS[precision]).eps) * max(abs(low), abs(high))
        share = step / (high - low) if low < high else 0.0
        remark = f"{precision} resolves {variable.name} only to {share:.0e} of its range"
        if share > _COARSEST:
            raise BrokenByRounding(
                f"Rounding breaks the design: {remark}. Make the parameter its distance from a nominal value."
            )
        if share > _COARSE:
            remarks.append(f"{remark}. The guarantee leaves out that error in its measurement.")
    return remarks


def check_poles(exact: BoundLaw, rounded: BoundLaw, precision: str) -> None:
    """Refuse a law that rounding makes unstable on its own, which LMIs on an error system need not see."""
    choices: dict[str, list] = {flag.name: [False, True] for flag in exact.having("flag")}
    choices |= {v.name: [np.zeros(v.size)] for v in exact.having("input")}
    choices |= {variable.name: list(ends) for variable, ends in exact.ranges.items()}
    choices |= {variable.name: list(np.eye(variable.size)) for variable in exact.simplexes}
    for _, corner in zip(range(_MOST_CORNERS), product(*choices.values()), strict=False):
        inputs = dict(zip(choices, corner, strict=True))
        before, after = _largest_pole(exact, inputs), _largest_pole(rounded, inputs)
        if before < 1 - _MARGINAL and after >= 1:
            raise broken(precision, f"the law's largest pole moves from {before:.4f} to {after:.4f}")


def _largest_pole(law: BoundLaw, inputs: dict) -> float:
    runner, names = NumpyLaw(law), [state.name for state in law.having("state")]

    def following(name: str, index: int, value: float) -> np.ndarray:
        runner.reset()
        runner.state[name][index] = value
        runner.step(inputs)
        return np.concatenate([runner.state[name] for name in names])

    if not names:
        return 0.0
    offset = following(names[0], 0, 0.0)
    matrix = [following(name, i, 1.0) - offset for name in names for i in range(runner.state[name].size)]
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def check_arithmetic(law: BoundLaw) -> None:
    """The LMIs cannot see the arithmetic, which ruins a law that inverts an ill-conditioned matrix."""
    if (moved := make_vectors(law).rounding) > MOST_DRIFT:
        reason = f"in the self-test, the arithmetic moves an output by {moved:.1e} of its peak"
        raise broken(law.precision, reason)


def check_against_plant(result: Result, law: BoundLaw) -> str:
    """What float32 does to the outputs in two runs against the plant, in words."""
    if law.precision == "double" or result.specification.loop is None:
        return ""
    moved = simulate(result, law, runs=2, is_judged=False).drift
    if not moved <= MOST_DRIFT:
        raise broken(law.precision, f"against the plant, it moves an output by {moved:.1e} of its peak")
    return drift_text(moved)
