"""Longer steps, for a cell that is too slow to check and cannot be made smaller.

The default step must follow the fastest channels, though their noise may hardly matter. Without
that noise they need only keep up on average, and a run with no noise at all shows if they do.
"""

import math
from typing import NamedTuple

from mlnoise._core._rounding import significant
from mlnoise.patch._patch import Patch
from mlnoise.patch._report._effort import SPEED, Effort, cheapest_method
from mlnoise.patch._simulation import _methods, _steps
from mlnoise.patch._simulation._passage import first_passage
from mlnoise.patch._theory import Prediction

_NEGLIGIBLE = 0.2  # of barrier; half the relative error of an estimate from the fewest spikes
_LATE = 0.05  # the relative error allowed in a noiseless spike's time, times the barrier
_ON_TRYING = 0.1  # of the budget, for the noiseless spike at the default step
_VAST = 1e7  # a barrier at which noise is too weak to move a spike
_WORTH_IT = 2.0  # times as fast


class Shortcut(NamedTuple):
    """A `cell` whose `quiet` types have no noise, and the ms of a `step` that then suffices.

    By the theory, the loss of their noise adds `bias` to the logarithm of the wait.
    """

    cell: Patch
    step: float
    quiet: list[str]
    bias: float


def shortcut(cell: Patch, theory: Prediction, effort: Effort) -> Shortcut | None:
    """Return a faster way to simulate the cell's wait, if one passes its trial."""
    limits = _fast_and_blameless(cell, theory)
    step = _passing_step(cell, theory, effort, tuple(limits)) if limits else None
    if step is None:
        return None
    quiet = [name for name, limit in limits.items() if limit * step > 1]
    channels = [each.replace(noisy=False) if each.name in quiet else each for each in cell.channels]
    bias = theory.barrier * sum(theory.shares[name] for name in quiet)
    return Shortcut(cell.replace(channels=channels), step, quiet, bias)


def _fast_and_blameless(cell: Patch, theory: Prediction) -> dict[str, float]:
    """Return the limits of the fastest types, as many as together pay little of the barrier."""
    limits = _steps.limits_by_type(cell, cell.rest)
    channels = {channel.name for channel in cell.channels}
    chosen = {}
    paid = 0.0
    for name in sorted(limits, key=lambda name: -limits[name]):
        paid += theory.shares[name]
        if name not in channels or paid * max(theory.barrier, 1) > _NEGLIGIBLE:
            break
        chosen[name] = limits[name]
    return chosen


def _passing_step(
    cell: Patch, theory: Prediction, effort: Effort, ignored: tuple[str, ...]
) -> float | None:
    """Halve the step that the other types allow, until a noiseless spike comes on time."""
    if math.isinf(cell.onset):
        return None
    usual_cost, _ = cheapest_method(cell, theory.barrier, None)
    patience = _ON_TRYING * effort.seconds * SPEED / _methods.cost(cell, "leap", None)
    expected = _latency(cell, theory, None, patience)
    step = _steps.for_leaps(cell, cell.rest, ignored)
    while math.isfinite(expected) and _WORTH_IT * _methods.cost(cell, "leap", step) < usual_cost:
        found = _latency(cell, theory, step, 2 * expected)
        if abs(found / expected - 1) * theory.barrier < _LATE:
            return step
        step = significant(step / 2, 2)
    return None


def _latency(cell: Patch, theory: Prediction, step: float | None, patience: float) -> float:
    """Return the ms from rest to a spike, without noise, as far above onset as the cell is below.

    It is inf if there is no spike within `patience` ms.
    """
    area = significant(_VAST / theory.barrier * cell.area, 1)
    driven = cell.replace(area=area, i_app=significant(2 * cell.onset - cell.i_app, 6))
    try:
        run = first_passage(
            driven, theory.threshold, 1, method="leap", step=step, start=cell.rest,
            max_time=patience, progress=False,
        )  # fmt: skip
    except ValueError:  # too long a step can throw it off the tables
        return math.inf
    return math.inf if run.censored.any() else run.mean
