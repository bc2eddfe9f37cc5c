"""Smooth rates in place of those with kinks or jumps: the theory needs two derivatives."""

import dataclasses
import functools

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from mlnoise.patch._channel import Channel
from mlnoise.patch._patch import Patch
from mlnoise.patch._table import SPACING, Table
from mlnoise.patch._theory._orbit import Orbit

WIDTH = 0.5  # mV; it all but erases the ripple of a table with an entry every mV
_TAIL = 1e-4  # of a blurred rate where the true one reaches zero


def smoothed(cell: Patch, width: float) -> Patch:
    """Return `cell` with its rates blurred over about `width` mV, wherever they are rough."""
    if not cell._kinetics._spline[2].any():  # no interval of any table is rough
        return cell
    return cell.replace(channels=[_channel(channel, width) for channel in cell.channels])


def bias(orbit: Orbit, cell: Patch) -> float:
    """Return the error in the action, to first order, if `cell` has the true rates for `orbit`."""
    h = orbit.hamiltonian
    if h.cell == cell:
        return 0.0
    t = np.interp(np.arange(32 * len(orbit.y)) / 32, range(len(orbit.edges)), orbit.edges)
    error = float(np.trapezoid(np.abs(h.change(orbit.at(t), cell)), t))
    return error if error > 1e-7 * orbit.action else 0.0


@functools.lru_cache(maxsize=32)
def _channel(channel: Channel, width: float) -> Channel:
    if not any(table.rough.any() for table in [*channel._tables, *channel._factor]):
        return channel
    return channel._with_rates(lambda table, _: _table(table, width))


def _table(table: Table, width: float) -> Table:
    """Blur by two Gaussians, combined so that an exponential is left as it is."""
    sigma, rough = 2 * width / SPACING, np.append(np.repeat(table.rough, 2), False)
    if not rough.any():
        return table
    narrow, wide = (
        gaussian_filter1d(table.values, s, mode="nearest", truncate=12)
        for s in (sigma, sigma * 2**0.5)
    )
    near = maximum_filter1d(rough.astype(float), int(24 * sigma))
    part = gaussian_filter1d(near, sigma, mode="nearest", truncate=8)
    blurred = narrow * (narrow / (wide + 1e-300))
    values = table.values * np.maximum(1 - part, 0) + part * blurred
    # Beside a rate of zero the blur dies away faster than a path can follow, so it levels off.
    values += _TAIL * (values - table.values)[table.values < 1e-12].max(initial=0)
    return dataclasses.replace(table, function=None, values=values)
