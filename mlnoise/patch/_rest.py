"""Where a neuron starts, and whether that is rest. The simulators and the theory all ask here."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._errors import NoAnswer
from mlnoise._core._types import Array
from mlnoise.patch import _mean_field
from mlnoise.patch._patch import Patch, require_patch

_NUDGE = 1.0  # mV
_WATCHED = 2000.0  # ms, at most, for which a neuron is followed from its start


class Start(NamedTuple):
    """A voltage, at which the channels are in their steady state."""

    v: float
    at_rest: bool  # whether it is a stable fixed point, so that only noise can move the neuron


@dataclasses.dataclass(frozen=True, repr=False)
class _Settled(Patch):
    """A patch whose rest is the fixed point `near` a voltage, and not the lowest."""

    near: float = 0.0

    @functools.cached_property
    def _rest(self) -> _mean_field.FixedPoint:
        return min(self.fixed_points, key=lambda point: abs(point.v - self.near))


def settled(cell: Patch, start: float | None) -> Patch:
    """Return `cell`, with as its rest the stable one to which the voltage `start` relaxes."""
    k = require_patch(cell)._kinetics
    if start is None:
        return cell
    if not k.v_range[0] < (v := _checks.finite("start", start)) < k.v_range[1]:
        raise k.outside(f"start={start} lies", v)
    rests, tail = [point for point in cell.fixed_points if point.stable], np.array([v])
    if not rests:  # the caller says so
        return cell
    if min(abs(point.v - v) for point in rests) > 0.01:
        wait = min(-10 / max(point.eigenvalues[-1].real for point in rests), _WATCHED)
        tail = _voltages(cell, v, np.linspace(0, wait, 1000))[750:]
    end = min(cell.fixed_points, key=lambda point: abs(point.v - tail[-1]))
    if not end.stable or np.ptp(tail) > 2 * _NUDGE:
        choices = " or ".join(f"start={point.v:.2f}" for point in rests)
        raise NoAnswer(f"From start={v:g} this neuron does not come to rest; pass {choices}.")
    if end is cell._rest and baseline(cell).at_rest:
        return cell
    return _at(cell, end.v)


def rests(cell: Patch, threshold: float) -> list[float]:
    """Return the stable voltages that are neither depolarisation block nor the top of a spike."""
    top = min(cell._kinetics.reversal.min() + np.ptp(cell._kinetics.reversal) / 3, threshold)
    low = [point.v for point in cell.fixed_points if point.stable and point.v < top]
    return [v for v in low if v == low[0] or not _mean_field.blocked(_at(cell, v))]


def _at(cell: Patch, v: float) -> Patch:
    fields: dict[str, Any] = cell.__getstate__() | {"near": round(v, 8)}
    with _checks.collecting():  # its slips are no news
        return _Settled(**fields)


def _voltages(cell: Patch, v: float, times: Array) -> Array:
    """Follow the noiseless neuron from the steady state of a clamp at `v`."""
    state = np.append(v, cell._kinetics.steady_state(v))
    return _mean_field.solve(cell, state, times)[:, 0]


@functools.lru_cache(maxsize=16)
def start(cell: Patch) -> Start:
    """Start from rest, unless that is lost as the current is turned on: then from rest at none."""
    v, at_rest = cell.rest + (0 if cell._rest.stable else _NUDGE), cell._rest.stable
    if isinstance(cell, _Settled):
        return Start(round(v, 8), at_rest)
    with contextlib.suppress(ValueError):  # with no current, it may not rest inside the tables
        quiet = cell.replace(i_app=0.0) if cell.i_app else cell
        on_the_way = np.append(np.arange(quiet.rest, cell.rest, 0.5), cell.rest)
        if quiet._rest.stable and not _mean_field.stable(cell, on_the_way).all():
            v, at_rest = quiet.rest, False
    return Start(round(v, 8), at_rest)  # the last bits may differ from one CPU to another


def baseline(cell: Patch) -> Start:
    """Return `start` or, for a neuron with no rest in its tables, their lowest voltage.

    Such a neuron can still be run from a voltage that the user gives.
    """
    with contextlib.suppress(ValueError):
        return start(cell)
    return Start(cell._kinetics.v_range[0], False)


def obstacle(cell: Patch, threshold: float) -> str | None:
    """Say why this neuron has no rest from which to wait for `threshold`, if it has none."""
    if not cell._rest.stable:
        return "has no stable rest, and needs no noise to leave it"
    if _mean_field.blocked(cell):
        return (
            f"is in depolarisation block, at {cell.rest:.1f} mV: that is above every voltage at "
            "which a steady current leaves it unstable, and is no rest"
        )
    if not (begun := start(cell)).at_rest:
        wait = min(-10 / cell._rest.eigenvalues[-1].real, _WATCHED)
        if _voltages(cell, begun.v, np.arange(0, wait, 0.05)).max() >= threshold:
            return f"goes from {begun.v:.1f} mV, its rest at no current, to a spike without noise"
    return None


def require_noise(cell: Patch) -> None:
    """Refuse a neuron that has no channel left to jump."""
    if not any(channel._random and channel.density for channel in cell.channels):
        raise NoAnswer(
            "No channel of this neuron has noise, so it does the same every time: see "
            "patch.simulate. For noise, call cell.with_channel(name, noisy=True)."
        )


def warn_unless_spike(cell: Patch, threshold: float, spreads: float) -> bool:
    """Warn if `threshold` is within 1 mV of rest, or some `spreads` of its noise. Say if so."""
    (v, at_rest), noise = baseline(cell), ""
    reversals = [*cell._kinetics.reversal, cell.v_leak]
    if 2 * v > min(reversals) + max(reversals):  # it is stuck at the top of a spike
        return False
    if at_rest and spreads and 1 <= threshold - v < 10:
        spread = np.sqrt(_mean_field.variances(*_mean_field.linearised(cell)).sum())
        noise = f", with noise of {spread:.2g} mV" if threshold - v < spreads * spread else ""
    if doubtful := bool(noise or threshold - v < 1):
        _checks.warn(
            f"threshold={threshold:g} does not mark a spike: this neuron rests at {v:.2f} mV"
            f"{noise}. Pass a threshold that only spikes reach, such as threshold={v + 50:.0f}."
        )
    return doubtful
