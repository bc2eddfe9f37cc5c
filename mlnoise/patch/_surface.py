"""Tables of a rate that depends on a concentration too: bicubic in V and in its logarithm."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import NdBSpline
from scipy.ndimage import correlate1d, spline_filter

from mlnoise._core._types import Array
from mlnoise.patch import _table
from mlnoise.patch._rate import Rate
from mlnoise.patch._table import FLOOR, Table

TRACE = 1e-9  # mM; a pool is held with this much added, so that it has a logarithm
HIGHEST = 1e7  # mM
USUAL = 1e-4  # mM; a pool's `level` is the logarithm of what it holds, over this
V_STEP = 0.5  # mV
PER_DECADE = 16
LEVEL_STEP = math.log(10) / PER_DECADE
LEVELS = math.log(TRACE / USUAL) + LEVEL_STEP * np.arange(16 * PER_DECADE + 1)  # up to HIGHEST
MARGIN = 3  # coefficients beyond each edge
_RUN_UP = 16  # values beyond those, over which the spline's filter forgets its own ends
_MIDWAY = np.array([1, 23, 23, 1]) / 48  # the four B-splines, half way between two knots


def voltages(v_range: tuple[float, float]) -> Array:
    """Return the voltages within `v_range` at which every surface has a row."""
    v = _table.grid(v_range)
    return np.asarray(v[np.floor(v / _table.SPACING) % (V_STEP / _table.SPACING) == 0])


def grid(v_range: tuple[float, float]) -> tuple[Array, Array]:
    """Return the voltage and the level of each of a surface's values."""
    v, level = np.meshgrid(voltages(v_range), LEVELS, indexing="ij")
    return v.ravel(), level.ravel()


def spline(coefficients: Array, v_range: tuple[float, float]) -> Any:
    """Return the function of (V, level) that has these coefficients along its first two axes."""

    def knots(first: float, step: float, count: int) -> Array:
        return first + step * (np.arange(count + 4) - 2 - MARGIN)

    in_v = knots(voltages(v_range)[0], V_STEP, coefficients.shape[0])
    in_level = knots(LEVELS[0], LEVEL_STEP, coefficients.shape[1])
    return NdBSpline((in_v, in_level), coefficients, 3)


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Table):
    """A rate's `values` on the `grid` of `v_range`. Its function is not kept."""

    pooled = True
    rough = np.zeros(0, bool)  # the theory does not smooth surfaces
    lost = "depends on a pool, and is known only within its v_range; make the channel again."

    @classmethod
    def of(cls, rate: Rate, v_range: tuple[float, float], values: Array) -> Surface:
        """Keep the `values`."""
        return cls(None, v_range, values, np.empty(0))

    def __call__(self, v: Any, c: Any) -> Any:  # type: ignore[override]
        """Return the rate at mV and mM."""
        v, c = np.broadcast_arrays(v, c)
        low, high = self.v_range
        if ((v < low) | (v > high) | (c < 0) | (c > HIGHEST)).any():
            raise ValueError(
                f"This rate is known only in {self.v_range} mV and 0 to {HIGHEST:g} mM."
            )
        points = np.stack([v, np.log((c + TRACE) / USUAL)], axis=-1)
        return np.exp(spline(self.coefficients, self.v_range)(points))[()]

    def midway(self) -> Array:
        """Return the rate half a step above each point of the `grid`, in both directions."""
        logs = correlate1d(correlate1d(self.coefficients, _MIDWAY, 0), _MIDWAY, 1)
        above = slice(MARGIN + 1, 1 - MARGIN)  # the filter is centred half a step below
        return np.asarray(np.exp(logs[above, above]).ravel())

    @property
    def v(self) -> Array:
        """The voltage of each value."""
        return grid(self.v_range)[0]

    @cached_property
    def coefficients(self) -> Array:
        """Those of the logarithm's uniform B-spline, which goes straight on beyond the edges."""
        logs = np.log(self.values + FLOOR).reshape(-1, len(LEVELS))
        extended = np.pad(logs, _RUN_UP + MARGIN, "reflect", reflect_type="odd")
        return np.asarray(spline_filter(extended)[_RUN_UP:-_RUN_UP, _RUN_UP:-_RUN_UP])

    def within(self, v_range: tuple[float, float]) -> Surface:
        """Return the part of the table in a narrower range."""
        if v_range == self.v_range:
            return self
        kept = np.isin(self.v, voltages(v_range))
        return replace(self, v_range=v_range, values=self.values[kept])

    def __reduce__(self) -> tuple[Any, ...]:
        return Surface, (None, self.v_range, self.values, self.probes)
