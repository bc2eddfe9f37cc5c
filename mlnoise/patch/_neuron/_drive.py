"""What multiplies a term of a current: a conductance, a reversal potential, and an instant gate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import constants
from scipy.optimize import brentq, least_squares
from scipy.special import exprel

from mlnoise._core import _checks
from mlnoise._core._types import Array
from mlnoise.patch._neuron._clamp import Clamp
from mlnoise.patch._neuron._curves import Curve, Measure, curves, rounded, survey, varies
from mlnoise.patch._neuron._membrane import Ion
from mlnoise.patch._neuron._process import Unreadable
from mlnoise.patch._neuron._session import hoc
from mlnoise.patch._pool import GHK, Nernst, slope_at, slope_of

_MILLI = 1e3  # mS in a siemens
_VALENCES = 2, 1, -1, 3, -2
_LEAST = 1e-14  # of the full conductance; below that it is rounding


class Law(NamedTuple):
    """A reversal potential. One that needs a concentration may have it fixed, at `inside` mM."""

    reversal: float | Nernst
    inside: float | None = None

    def force(self, v: Array, c: Array | float) -> Array:
        """Return the current through a unit conductance."""
        if not isinstance(self.reversal, Nernst):
            return v - self.reversal
        slope = slope_of(self.reversal)
        ratio = (c if self.inside is None else self.inside) / self.reversal.outside
        if isinstance(self.reversal, GHK):
            return _ghk(v, ratio, slope)
        return np.asarray(v + slope * np.log(ratio))


class Drive(NamedTuple):
    """A conductance in mS/cm², its law, and a factor on it: 1, or a function."""

    conductance: float
    law: Law
    factor: Curve
    v_range: tuple[float, float]


def read_drive(current: Measure, clamp: Clamp, ion: Ion | None) -> Drive:
    """Describe a term's coefficient by the law that leaves its conductance nearest to constant."""
    low, high = clamp.v_range
    v = np.linspace(low, high, 238)[1:-1]
    along_v = current(v, clamp.usual)
    v, along_v = v[np.isfinite(along_v)], along_v[np.isfinite(along_v)]
    v_range = v[0], v[-1]
    currents = survey(current, v_range) if clamp.pool else along_v[None]

    def chords(law: Law) -> Array:
        forces = survey(law.force, v_range) if clamp.pool else law.force(v, clamp.usual)
        return currents / forces

    ranked = []
    for law in _laws(current, clamp, ion, v, along_v):
        relative = chords(law) / np.nanmax(abs(chords(law)))
        if np.nanmin(relative) > -1e-9:
            ranked.append((varies(relative, 0) + varies(relative, 1), law))
            if ranked[-1][0] == 0:
                return Drive(rounded(_MILLI * np.nanmedian(chords(law))), law, 1.0, clamp.v_range)
    if not ranked:
        raise Unreadable("has a current that is no conductance times a driving force, as a pump's")
    _, law = min(ranked, key=lambda pair: pair[0])
    full = _full_conductance(
        chords(law), clamp, current(v, clamp.usual * 10) / law.force(v, clamp.usual * 10)
    )

    def factor(v: Array, c: Array | float) -> Array:
        share = current(v, c) / law.force(v, c) / full
        return np.where(share > -1e-6, np.hypot(np.maximum(share, 0), _LEAST), np.nan)[:, None]

    (curve,), valid = curves(factor, clamp, "conductance")
    return Drive(rounded(_MILLI * full), law, curve, valid)


def _full_conductance(chords: Array, clamp: Clamp, likely: Array) -> float:
    """Return the largest of the conductances, by concentration and voltage, if they have one."""
    by_level = np.fmax.reduce(chords, axis=1)
    by_level = by_level[np.isfinite(by_level)]
    if len(by_level) == 1 or by_level[-1] < 1.1 * by_level[-2]:
        return float(by_level.max())
    _checks.warn(
        f"The conductance of {clamp.mechanism!r} grows with {clamp.pool}i without limit. Its "
        f"channels are counted as if they were fully open at {10 * clamp.usual:g} mM.",
        UserWarning,
    )
    return float(np.nanmax(likely))


def _laws(
    current: Measure, clamp: Clamp, ion: Ion | None, v: Array, along_v: Array
) -> Iterator[Law]:
    """Yield the laws that may hold, the plainest first."""
    zero = _zero(current, v, clamp.usual)
    if zero is not None:
        yield Law(round(zero, 9))
    else:  # it lies beyond the voltages that were tried
        if ion:
            yield Law(ion.reversal)
        slope, intercept = np.polyfit(v, along_v, 1)
        if slope > 0 and abs(intercept) < 1000 * slope:
            yield Law(rounded(-intercept / slope))
    if clamp.pool:
        yield from _following(current, v, clamp.probe.membrane.ions[clamp.pool].outside)
    else:
        yield from _fixed_ghk(v, along_v, ion)


def _zero(current: Measure, v: Array, c: float) -> float | None:
    """Return the voltage at which a current turns from inward to outward."""
    values = current(v, c)
    rounding = 1e-12 * np.fmax.reduce(abs(values))
    inward, outward = v[values < -rounding], v[values > rounding]
    if not (inward.size and outward.size and inward[-1] < outward[0]):
        return None
    return float(brentq(lambda x: current(np.array([x]), c)[0], inward[-1], outward[0], xtol=1e-13))


def _following(current: Measure, v: Array, outside: float) -> Iterator[Law]:
    """Yield Nernst's law and GHK's, if the current's zero moves with the concentration."""
    # Mod files have constants and temperatures of their own, so both are taken from the zeros.
    above, below = (_zero(current, v, outside * np.exp(level)) for level in (-1, 1))
    if above is None or below is None or abs(above - below) < 1:
        return
    slope = (above - below) / 2
    outside = rounded(outside * np.exp((above + below) / 2 / slope))
    for temperature, valence in _temperatures(slope):
        yield Law(Nernst(outside, temperature, valence))
        yield Law(GHK(outside, temperature, valence))


def _fixed_ghk(v: Array, along_v: Array, ion: Ion | None) -> Iterator[Law]:
    """Yield GHK's law with fixed concentrations, if it fits."""

    def fit(slope: float) -> tuple[Array, Array]:
        """Return the sizes of the influx and the efflux, and the relative errors."""
        fluxes = np.column_stack([_ghk(v, 0, slope), -_ghk(-v, 0, slope)])
        weights = 1 / (abs(along_v) + 1e-6 * abs(along_v).max())
        sizes = np.linalg.lstsq(fluxes * weights[:, None], along_v * weights)[0]
        return sizes, (fluxes @ sizes - along_v) * weights

    guess = slope_at(hoc().celsius, ion.valence if ion and ion.valence else 2)
    best = least_squares(lambda x: fit(guess * x[0])[1], [1], bounds=(0.4, 2.5), gtol=1e-14)
    slope = guess * best.x[0]
    (influx, efflux), errors = fit(slope)
    if abs(errors).max() < 1e-6 and influx > 0:
        outside = ion.outside if ion and ion.outside > 0 else 1.0
        for temperature, valence in _temperatures(slope):
            yield Law(
                GHK(outside, temperature, valence), rounded(outside * max(efflux / influx, 0))
            )


def _temperatures(slope: float) -> Iterator[tuple[float, int]]:
    """Yield the temperature and valence for which RT/zF is `slope`, if there are any."""
    for valence in _VALENCES:
        celsius = constants.zero_Celsius * (slope / slope_at(0.0, valence) - 1)
        if -30 <= celsius <= 60:
            yield round(celsius, 8), valence


def _ghk(v: Array, ratio: Array | float, slope: float) -> Array:
    return np.asarray(slope * (ratio / exprel(-v / slope) - 1 / exprel(v / slope)))
