"""The rate, the CV and the serial correlation of independent trains, with their errors.

The errors come from the jackknife: each train is left out in turn. So they hold however the
intervals within a train are correlated. They are then widened, because the trains are few, and
because a sample that happens to be short of rare, long intervals also looks too precise.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which imports `stats` only when it is used, since that is slow

from mlnoise._core._types import Array
from mlnoise._core._words import SECOND

_FEWEST_TRAINS = 3  # for an error
_DRIFT = 1e-3  # the chance that a settled neuron is said to drift


class Statistics(NamedTuple):
    """Fields of `Intervals`, which describes them."""

    rate: float = math.nan
    rate_error: float = math.nan
    cv: float = math.nan
    cv_error: float = math.nan
    serial: float = math.nan
    serial_error: float = math.nan
    long_run_cv: float = math.nan
    long_run_cv_error: float = math.nan


def statistics(trains: list[Array]) -> Statistics:
    """Sum up the intervals of some trains."""
    if sum(map(len, trains)) < 2:
        return Statistics()
    centre = float(np.concatenate(trains).mean())
    sums = np.array([_sums(train / centre - 1) for train in trains])
    total = sums.sum(axis=0)
    rate, cv, serial = _estimates(total, centre).tolist()
    if len(trains) < _FEWEST_TRAINS:
        return Statistics(rate, math.inf, cv, math.inf, serial, math.inf)

    freedom = len(trains) - 1
    without_each = np.array([_estimates(total - own, centre) for own in sums])
    jackknife = np.sqrt(freedom * without_each.var(axis=0))
    widening = float(_for_few_trains(freedom) * _for_few_events(weighty_intervals(trains)))
    rate_error, cv_error, serial_error = (widening * jackknife).tolist()

    # A train of n intervals has a mean whose relative variance is the long-run CV squared, over n.
    counts, excesses = sums[:, :2].T
    long_run_cv = math.sqrt((excesses**2 / counts).sum() / freedom)
    long_run_error = math.hypot(widening / math.sqrt(2 * freedom), cv_error / cv) * long_run_cv
    return Statistics(
        rate, rate_error, cv, cv_error, serial, serial_error, long_run_cv, long_run_error
    )


def weighty_intervals(trains: list[Array]) -> float:
    """Return how many intervals in effect make the variance: a third of them, if Gaussian."""
    intervals = np.concatenate(trains)
    squares = (intervals - intervals.mean()) ** 2
    return float(squares.sum() ** 2 / (squares**2).sum())


def drift(trains: list[Array]) -> float:
    """Return the relative change from the trains' first halves to their second, or 0 if unsure."""
    halves = [np.array_split(train, 2) for train in trains if len(train) > 1]
    if len(halves) < _FEWEST_TRAINS:
        return 0.0
    changes = np.array([late.mean() - early.mean() for early, late in halves])
    if not scipy.stats.ttest_1samp(changes, 0.0).pvalue < _DRIFT:
        return 0.0
    return float(changes.mean() / np.concatenate(trains).mean())


def _sums(excess: Array) -> list[float]:
    """Return what adds up over trains, from one's intervals relative to the mean of all."""
    earlier, later = excess[:-1], excess[1:]
    of_intervals = [len(excess), excess.sum(), (excess**2).sum()]
    of_pairs = [len(later), (earlier + later).sum(), (earlier * later).sum()]
    return of_intervals + of_pairs


@np.errstate(invalid="ignore", divide="ignore")  # with no pair, there is no correlation
def _estimates(sums: Array, centre: float) -> Array:
    """Return the rate, the CV and the serial correlation, from the total of some `_sums`."""
    count, total, squares, pairs, pair_total, products = sums
    mean = total / count
    variance = (squares - count * mean**2) / (count - 1)
    covariance = (products - mean * pair_total) / pairs + mean**2
    rate = SECOND / (centre * (1 + mean))
    return np.array([rate, np.sqrt(variance) / (1 + mean), covariance / variance])


def _for_few_trains(freedom: int) -> float:
    """Return the factor that makes two errors of Student's t cover as much as two of a Gaussian."""
    return float(scipy.stats.t.ppf(scipy.stats.norm.cdf(2), freedom) / 2)


def _for_few_events(count: float) -> float:
    """Return the factor that makes two errors of a Poisson `count` reach its upper score limit."""
    return (1 + math.sqrt(count + 1)) / math.sqrt(count)
