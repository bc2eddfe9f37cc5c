"""The theory's mean time to fire against the current, and the current that gives a chosen time."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from mlnoise._core._deadline import OutOfTime
from mlnoise._core._errors import NotConverged
from mlnoise._core._types import Array
from mlnoise.patch._mean_field import steady_speed
from mlnoise.patch._patch import Patch
from mlnoise.patch._theory import Prediction, quietly

_TOLERANCE, _CLOSE = 2e-3, 0.03  # in ln(mean time); the second will do once the theory declines
_LOWEST = 0.5  # below this barrier the formula means nothing, and need not even be monotonic
_MOST_FAILURES = 5


def attempt(cell: Patch, threshold: float, start: float | None) -> Prediction | Exception:
    """Return the prediction, whose caveats are then the caller's to show, or why there is none."""
    try:
        return quietly(cell, threshold, start=start)
    except OutOfTime:
        return NotConverged("It ran out of time. Pass a larger budget=.")
    except (ValueError, NotConverged) as error:
        return error


class RateCurve:
    """Predictions for one neuron, by their distance in µA/cm² below the current `ceiling`.

    That is the onset or, if rest is never lost, the current that holds it at the threshold. The
    barrier is close to a power of the distance, so all searching is done in their logarithms.
    """

    start: float | None = None

    def __init__(self, cell: Patch, threshold: float, start: float | None, onset: float) -> None:
        self.cell, self.threshold, self.start, self.ceiling = cell, threshold, start, onset
        self.predictions: dict[float, Prediction] = {}
        self.failures: dict[float, Exception] = {}
        if math.isinf(onset):
            self.ceiling = cell.i_app - cell.c_m * float(steady_speed(cell, threshold))

    def at(self, distance: float) -> Prediction | None:
        """Predict at one distance, and keep the result."""
        if distance not in self.predictions and distance not in self.failures:
            cell = self.cell.replace(i_app=self.ceiling - distance)
            result = attempt(cell, self.threshold, self.start)
            if isinstance(result, Exception):
                self.failures[distance] = result
            else:
                self.predictions[distance] = result
        return self.predictions.get(distance)

    def solve(self, mean: float) -> float | None:
        """Return the distance at which the mean time is `mean` ms, if the theory reaches it."""
        distance = next(filter(self.at, self._first_guesses()), None)
        if distance is None:
            return None
        near = max((d for d in self.failures if d < distance), default=0.0)
        far = min((d for d in self.failures if d > distance), default=math.inf)
        best, failed = distance, len(self.failures)
        for _ in range(20):
            if (found := self.at(distance)) is None:
                if abs(self.predictions[best].log_mean - math.log(mean)) < _CLOSE:
                    return best
                too_near = distance < best
            else:
                best, excess = distance, found.log_mean - math.log(mean)
                if found.barrier > _LOWEST and abs(excess) < _TOLERANCE:
                    return distance
                if found.barrier < 2 * _LOWEST and found.barrier - excess < _LOWEST:
                    return None  # it would be slower than `mean` with next to no barrier
                too_near = excess < 0 or found.barrier < _LOWEST
            near, far = (distance, far) if too_near else (near, distance)
            at_edge = far < 1.03 * near and self.failures.keys() & {near, far}
            if at_edge or len(self.failures) >= failed + _MOST_FAILURES:
                return None
            distance = self._closer(best, math.log(mean))
            if not near < distance < far:
                distance = math.sqrt(near * far) if 0 < near * far < math.inf else best
        return None

    def extended(self, start: float, *series: list[float]) -> "RateCurve":
        """Return a copy that goes on from `start` to near each of a series of barriers in turn."""
        curve = copy.copy(self)
        curve.predictions, curve.failures = dict(self.predictions), dict(self.failures)
        for barriers in series:
            last = start
            for barrier in barriers:
                distance = curve.aim(last, barrier)
                low, high = sorted((last, distance))
                if any(low <= d <= high for d in curve.failures) or not curve.at(distance):
                    break
                last = distance
        return curve

    def interpolate(self, distances: ArrayLike) -> tuple[Array, Array]:
        """Return the barrier and the prefactor between the predictions, and NaN beyond them."""
        known = sorted(self.predictions.items())
        logs = np.log([(d, p.barrier, p.prefactor) for d, p in known])
        logs = logs[np.diff(logs[:, 0], prepend=-np.inf) > 1e-3]
        if len(logs) < 2:
            return (np.full(np.shape(distances), np.nan),) * 2
        curve = PchipInterpolator(logs[:, 0], logs[:, 1:], extrapolate=False)
        barrier, prefactor = np.exp(curve(np.log(distances))).T
        return barrier, prefactor

    def _closer(self, start: float, goal: float) -> float:
        """Guess the distance at which the mean time has the logarithm `goal`."""
        here, own = self.predictions[start], self.ceiling - self.cell.i_app
        gaps = {d: goal - found.log_mean for d, found in self.predictions.items()}
        gap = gaps.pop(start)
        if other := next((d for d in reversed(gaps) if abs(gap) < abs(gaps[d]) < 1), None):
            return start + (other - start) * gap / (gap - gaps[other])  # the prefactor moves too
        distance = self.aim(start, here.barrier + gap)
        return own if gap > 1 and start < own < 2 * distance else distance  # it is needed anyway

    def _first_guesses(self) -> list[float]:
        """Start with the current that would move a passive membrane by a few mV."""
        cell, k = self.cell, self.cell._kinetics
        if math.isinf(cell.onset):
            scale = abs(self.ceiling - cell.i_app) / 2
        else:
            v = min(cell.rest if self.start is None else self.start, -60.0)
            scale = 3 * (cell.g_leak + float(k.steady_state(v) @ (k.conductance * k.gating(v))))
        own = [self.ceiling - cell.i_app] if self.ceiling > cell.i_app else []
        return [scale * factor for factor in (1, 2, 0.4, 5)] + own

    def aim(self, start: float, barrier: float) -> float:
        """Guess the distance that has this barrier, by a power law through the nearest two."""
        here, power = self.predictions[start].barrier, 1.5  # as near a saddle-node
        if others := [d for d in self.predictions if d != start]:
            other = min(others, key=lambda d: abs(math.log(d / start)))
            power = math.log(self.predictions[other].barrier / here) / math.log(other / start)
        step = math.log(max(barrier, 1.5 * _LOWEST) / here) / min(max(power, 0.5), 10)
        return start * math.exp(min(max(step, -2.5), 1.0))
