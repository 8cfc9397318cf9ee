"""The comparisons, on made-up runs whose true figures are known."""

import numpy as np
import pytest

from lmigen import LmigenError
from lmigen.law.record import BoundLaw
from lmigen.simulation.claims import judge
from lmigen.simulation.record import Record
from lmigen.simulation.search import worst_disturbance


def run_of(errors, period=1.0):
    time = period * np.arange(len(errors))
    return Record(BoundLaw((), (), {}), time, {}, {}, 0 * time, error=np.reshape(errors, (-1, 1)))


def test_one_slow_fall_exceeds_a_decay():
    assert not judge("decay", 0.5, [run_of([1, 0.5, 0.25, 0.1])]).exceeded
    verdict = judge("decay", 0.5, [run_of([1, 0.5]), run_of([1, 0.1, 0.0501, 0.001])])
    assert verdict.exceeded and verdict.worst == 1 and verdict.observed == pytest.approx(0.501)


def test_an_error_that_stalls_at_rounding_does_not():
    assert not judge("decay", 0.01, [run_of([1, 1e-3, 1e-6, 1e-9, 3e-9, 2e-9])]).exceeded
    assert judge("decay", 0.01, [run_of([1, 1e-3, 1e-5, 1e-5])]).exceeded


def test_a_rate_is_bounded_from_below():
    runs = [run_of(np.exp(-2 * 0.1 * np.arange(20)), period=0.1)]
    assert judge("decay_rate", 2, runs).observed == pytest.approx(2)
    assert [judge("decay_rate", rate, runs).exceeded for rate in (1.9, 2, 2.01)] == [False, False, True]


@pytest.mark.parametrize("claim", ["decay", "decay_rate", "mean_decay", "rms", "variance"])
def test_divergence_exceeds_any_bound(claim):
    assert judge(claim, 0.9, [run_of([1, 0.5, 0.2])] * 5 + [run_of([1, 1e200, np.inf])]).exceeded


@pytest.mark.parametrize("claim", ["decay", "mean_decay", "gain", "rms"])
def test_runs_with_nothing_to_judge_do_not_pass(claim):
    with pytest.raises(LmigenError, match="'error'"):
        judge(claim, 1, [run_of([np.nan] * 3)] * 4)


@pytest.mark.parametrize(("ratios", "shares"), [([0.2, 1.5], [0.9, 0.1]), ([0.001, 0.6], [0.01, 0.99])])
def test_a_true_mean_decay_is_not_blamed_for_chance(ratios, shares):
    """In the second case most samples lack the rare ratio, so they are above the mean and have no spread."""
    true, random = np.sqrt(np.dot(shares, np.square(ratios))), np.random.default_rng(0)

    def sample(runs):
        return [run_of(np.cumprod([1, *random.choice(ratios, 6, p=shares)])) for _ in range(runs)]

    verdicts = [judge("mean_decay", true, sample(10)) for _ in range(100)]
    assert sum(verdict.observed > true for verdict in verdicts) > 25
    assert not any(verdict.exceeded for verdict in verdicts)
    assert judge("mean_decay", 0.7 * true, sample(200)).exceeded


def test_a_true_mean_square_is_not_blamed_for_chance():
    random = np.random.default_rng(0)
    samples = [[run_of(random.normal(0, 2, 200)) for _ in range(16)] for _ in range(50)]
    assert not any(judge("rms", 2, runs).exceeded or judge("variance", 4, runs).exceeded for runs in samples)
    assert all(judge("rms", 1.7, runs).exceeded and judge("variance", 2.9, runs).exceeded for runs in samples)


def test_a_wide_spread_does_not_excuse_a_mean_square_far_above_its_bound():
    assert judge("variance", 1, [run_of([size]) for size in (3, 4, 5, 6, 8, 30)]).exceeded


@pytest.mark.parametrize("angle", [0.05, 1.0, 2.9])
def test_the_search_finds_a_resonance(angle):
    from scipy.signal import freqz, lfilter

    den = [1, -2 * 0.95 * np.cos(angle), 0.95**2]

    def respond(w):
        return lfilter([1], den, w @ [0.6, -0.8])

    w, peak = worst_disturbance(respond, (400, 2)), abs(freqz([1], den, 4096)[1]).max()
    assert 0.95 * peak < np.linalg.norm(respond(w)) / np.linalg.norm(w) <= peak
