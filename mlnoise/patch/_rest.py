"""Where a neuron starts, and whether that is rest. The simulators and the theory all ask here."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._errors import NoAnswer
from mlnoise._core._messages import Argument, Message, Wording, joined
from mlnoise._core._types import Array
from mlnoise.patch import _fixed_points
from mlnoise.patch._branches import same_point
from mlnoise.patch._equations import Equations
from mlnoise.patch._fixed_points import FixedPoint, slowest_decay
from mlnoise.patch._patch import (
    Patch,
    branches_of,
    equations_of,
    kinetics_of,
    require_patch,
    rest_of,
)
from mlnoise.patch._well import well_of

_NUDGE = 1.0  # mV
_NAMED = 0.01  # mV; a start this near to a stable state means that state
_WATCHED = 2000.0  # ms, at most, for which a neuron is followed from its start
_DECIMALS = 8  # of a starting voltage; its last bits may differ from one CPU to another


class Start(NamedTuple):
    """A voltage, at which the channels are in their steady state."""

    v: float
    at_rest: bool  # whether it is a stable fixed point, so that only noise can move the neuron


@dataclasses.dataclass(frozen=True, repr=False)
class _Settled(Patch):
    """A patch whose rest is the fixed point `near` a voltage, and not the lowest."""

    near: float = 0.0
    branch: int = 0

    @functools.cached_property
    def _equations(self) -> Equations:
        return self._branches.equations[self._branches.of(self._rest)]

    @functools.cached_property
    def _rest(self) -> FixedPoint:
        found = self._branches.on_each
        points = found[self.branch] if self.branch < len(found) else ()
        return _nearest(points or self.fixed_points, self.near)


def settled(cell: Patch, start: float | None) -> Patch:
    """Return `cell`, with as its rest the stable one to which the voltage `start` relaxes."""
    kinetics = kinetics_of(require_patch(cell))
    if start is None:
        return cell
    v = kinetics.within_tables("start", start)
    stable = [point for point in cell.fixed_points if point.stable]
    if not stable:  # the caller says so
        return cell

    late_voltages = np.array([v])
    if min(abs(point.v - v) for point in stable) > _NAMED:
        wait = max(map(_settling_time, stable))
        late_voltages = _voltages(cell, v, np.linspace(0, wait, 1000))[750:]
    end = _nearest(cell.fixed_points, late_voltages[-1])
    if not end.stable or np.ptp(late_voltages) > 2 * _NUDGE:
        raise NoAnswer(
            Message(
                "From {start} this neuron does not come to rest; {give} {choices}.",
                start=Argument("start", f"{v:g}"),
                choices=joined((Argument("start", f"{point.v:.2f}") for point in stable), " or "),
            )
        )
    if is_rest(cell, end) and baseline(cell).at_rest:
        return cell
    return _resting_at(cell, end)


def is_chosen(cell: Patch) -> bool:
    """Say whether `settled` has given this patch a rest other than the usual one."""
    return isinstance(cell, _Settled)


def is_rest(cell: Patch, point: FixedPoint) -> bool:
    """Say whether one of a patch's fixed points is its rest."""
    return same_point(point, rest_of(cell))


def clamped_state(cell: Patch, v: float, initial: bool) -> Array:
    """Return x after a clamp at `v`, as `Kinetics.steady_state` does.

    But the voltage of a stable state on another branch stands for that state, pools and all.
    """
    branches = branches_of(cell)
    if len(branches.equations) > 1:
        with contextlib.suppress(ValueError):  # it may have no rest
            point = _nearest(cell.fixed_points, v)
            if point.stable and abs(point.v - v) <= _NAMED < abs(cell.rest - v):
                return branches.equations[branches.of(point)].kinetics.steady_state(v)
    return kinetics_of(cell).steady_state(v, initial)


def rests(cell: Patch, threshold: float) -> list[float]:
    """Return the stable voltages that are neither depolarisation block nor the top of a spike."""
    reversals = kinetics_of(cell).usual_reversals
    top = min(reversals.min() + np.ptp(reversals) / 3, threshold)
    low = [point for point in cell.fixed_points if point.stable and point.v < top]
    return [p.v for p in low if p is low[0] or not branches_of(cell).is_block(p)]


@functools.lru_cache(maxsize=16)
def start(cell: Patch) -> Start:
    """Start from rest, unless that is lost as the current is turned on: then from rest at none."""
    rest = rest_of(cell)
    if not is_chosen(cell):
        with contextlib.suppress(ValueError):  # with no current, it may not rest inside the tables
            quiet = rest_of(cell.replace(i_app=0.0) if cell.i_app else cell)
            on_the_way = np.append(np.arange(quiet.v, rest.v, 0.5), rest.v)
            if quiet.stable and not _fixed_points.stable(equations_of(cell), on_the_way).all():
                return Start(round(quiet.v, _DECIMALS), at_rest=False)
    v = rest.v if rest.stable else rest.v + _NUDGE  # without noise, it would never leave
    return Start(round(v, _DECIMALS), at_rest=rest.stable)


def baseline(cell: Patch) -> Start:
    """Return `start` or, for a neuron with no rest in its tables, its leak's voltage.

    Such a neuron can still be run from a voltage that the user gives, and this sets its steps.
    """
    with contextlib.suppress(ValueError):
        return start(cell)
    low, high = kinetics_of(cell).v_range
    return Start(min(max(cell.v_leak, low + _NUDGE), high - _NUDGE), at_rest=False)


def obstacle(cell: Patch, threshold: float) -> str | None:
    """Say why this neuron has no rest from which to wait for `threshold`, if it has none."""
    rest = rest_of(cell)
    if not rest.stable:
        return "has no stable rest, and needs no noise to leave it"
    if _fixed_points.is_block(equations_of(cell), rest):
        return (
            f"is in depolarisation block, at {rest.v:.1f} mV: that is above every voltage at "
            "which a steady current leaves it unstable, and is no rest"
        )
    v, at_rest = start(cell)
    if not at_rest:
        times = np.arange(0, _settling_time(rest), 0.05)
        if _voltages(cell, v, times).max() >= threshold:
            return f"goes from {v:.1f} mV, its rest at no current, to a spike without noise"
    return None


def require_noise(cell: Patch) -> None:
    """Refuse a neuron that has no channel left to jump."""
    if not any(scheme.jumps and not scheme.absent for scheme in kinetics_of(cell).schemes):
        advice = ": see patch.simulate. For noise, call cell.with_channel(name, noisy=True)"
        raise NoAnswer(
            Message(
                "No channel of this neuron has noise, so it does the same every time{advice}.",
                advice=Wording(advice),
            )
        )


def warn_unless_spike(cell: Patch, threshold: float, spreads: float) -> bool:
    """Warn if `threshold` is within 1 mV of rest, or some `spreads` of its noise. Say if so."""
    try:
        v, at_rest = start(cell)
    except ValueError:  # it has no rest in its tables
        return False
    reversals = [*kinetics_of(cell).usual_reversals, cell.v_leak]
    if 2 * v > min(reversals) + max(reversals):  # it is stuck at the top of a spike
        return False
    gap = threshold - v
    noise = ""
    if at_rest and spreads and 1 <= gap < 10:
        spread = np.sqrt(well_of(cell).variances().sum())
        if gap < spreads * spread:
            noise = f", with noise of {spread:.2g} mV"
    if gap >= 1 and not noise:
        return False
    _checks.warn(
        Message(
            "{threshold} does not mark a spike: this neuron rests at {v:.2f} mV{noise}. {Give} a "
            "threshold that only spikes reach, such as {better}.",
            threshold=Argument("threshold", f"{threshold:g}"),
            v=v,
            noise=noise,
            better=Argument("threshold", f"{v + 50:.0f}"),
        )
    )
    return True


def _nearest(points: Sequence[FixedPoint], v: float) -> FixedPoint:
    return min(points, key=lambda point: abs(point.v - v))


def _resting_at(cell: Patch, point: FixedPoint) -> Patch:
    choice = {"near": round(point.v, _DECIMALS), "branch": branches_of(cell).of(point)}
    fields: dict[str, Any] = cell.__getstate__() | choice
    with _checks.collecting():  # its slips are no news
        return _Settled(**fields)


def _settling_time(point: FixedPoint) -> float:
    """Return for how many ms to watch a neuron that may be coming to rest at a stable `point`."""
    return min(10 / slowest_decay(point), _WATCHED)


def _voltages(cell: Patch, v: float, times: Array) -> Array:
    """Follow the noiseless neuron from the steady state of a clamp at `v`."""
    equations = equations_of(cell)
    return equations.solve(equations.steady_state(v), times)[:, 0]
