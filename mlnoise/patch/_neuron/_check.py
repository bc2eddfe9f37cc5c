"""The patch run beside NEURON's own run of the membrane, at rest and then through some spikes."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._types import Array
from mlnoise.patch._neuron import _blocks
from mlnoise.patch._neuron._assemble import Parts, refusal
from mlnoise.patch._neuron._clamp import Clamp
from mlnoise.patch._neuron._membrane import Variable
from mlnoise.patch._neuron._pools import INWARD, require_linear
from mlnoise.patch._neuron._probe import Probe, V, current, inside
from mlnoise.patch._neuron._process import Unreadable, isolated
from mlnoise.patch._neuron._session import hoc, use_tables
from mlnoise.patch._patch import Patch, equations_of, kinetics_of
from mlnoise.patch._pool import fed_only_by

_QUIET = 10.0  # ms before the current is turned on
_COMPARED = 40.0  # ms of it, at most
_SPIKES = 2  # that are compared; in a longer train, NEURON's own error would add up
_TRAIN = 200.0  # ms of it, in which the pools must stay linear
_SPIKE = -10.0  # mV
_SETTLING = 200.0  # ms in which NEURON looks for rest
_HIGHEST_REST = -40.0  # mV
_UNSTEADY_START = -70.0  # mV, for a cell that does not come to rest
_SLACK = 100.0  # on the solver's usual errors, which are far below NEURON's
_USUAL_STEP = 0.025  # ms
_FINE_STEPS = 0.002, 0.0007, 0.0002  # ms; all are tried before a gap is blamed on the patch
_SAMPLING = 0.01  # ms


def check(parts: Parts, tabled: list[str]) -> None:
    """Refuse a patch that is not NEURON's membrane. The user runs `tabled` mechanisms by table."""
    gap, doubts = isolated(partial(_compare, parts, tabled), pieces=2)
    if gap is None:
        for doubt in doubts:
            _checks.warn(doubt, UserWarning)
        return
    suspects = [name for name in parts.readings if _agrees_without(parts, name)]
    if suspects:
        blame = f"They agree without {' or without '.join(map(repr, suspects))}: see leave_out="
    else:
        blame = "No one mechanism is to blame. Leave out several, with leave_out=, to find them"
    raise Unreadable(f"does not behave as it does in NEURON: {gap}. {blame}")


class _Experiment:
    """A step of current into a copy of the membrane, from the steady state where it rests."""

    def __init__(self, parts: Parts) -> None:
        self._membrane = parts.membrane
        self._section = parts.membrane.build(parts.membrane.mechanisms)
        self._electrode = hoc().IClamp(self._section(0.5))
        self._electrode.dur = 1e9
        self.current = 0.0
        self.v_start = _UNSTEADY_START
        self._states: dict[Variable, float] = {}  # at first, they are as INITIAL has them
        settling = self.run(_USUAL_STEP, _SETTLING, delay=0.0)[V]
        if settling[len(settling) // 2 :].max() < _HIGHEST_REST:
            self.v_start = float(settling[-1])
        self._states = _steady_states(parts, self.v_start)
        # Twice what it takes to fire soon, so that no spike hangs in the balance.
        self.current = 0.5
        while self.current < 1e4 and self.run(_USUAL_STEP, 25.0, delay=0.0)[V].max() < _SPIKE:
            self.current *= 2
        self.current *= 2

    def run(
        self, dt: float, duration: float, delay: float = _QUIET, also: tuple[Variable, ...] = ()
    ) -> dict[Variable, Array]:
        """Return the voltage, and `also` some other variables, at each step."""
        h, segment = hoc(), self._section(0.5)
        self._electrode.delay = delay
        self._electrode.amp = self.current * segment.area() / 1e5
        records = {x: h.Vector().record(x.pointer(segment), sec=self._section) for x in (V, *also)}
        h.dt = dt
        self._begin()
        h.fadvance()  # an instant gate that INITIAL ignores would be as the last run left it
        self._begin()
        if not h(f"while (t < {delay + duration + dt / 2}) {{ fadvance() }}"):
            raise Unreadable(f"stops NEURON with an error, under {self.current:g} µA/cm²")
        return {variable: np.array(record) for variable, record in records.items()}

    def _begin(self) -> None:
        segment = self._section(0.5)
        for name, ion in self._membrane.ions.items():
            inside(name).pointer(segment)[0] = ion.inside
        hoc().finitialize(self.v_start)
        for variable, value in self._states.items():
            variable.pointer(segment)[0] = value


def _compare(parts: Parts, tabled: list[str]) -> tuple[str | None, list[str]]:
    """Describe the gap between the two runs, if there is one, and any doubt short of that."""
    cell = parts.patch()
    if cell is None:
        return None, []
    experiment = _Experiment(parts)
    train = _train(parts, cell, experiment)
    spikes = _USUAL_STEP * np.flatnonzero((train[:-1] < _SPIKE) & (train[1:] >= _SPIKE))
    end = min([_QUIET + _COMPARED, *spikes[spikes > _QUIET][_SPIKES - 1 :] + 2])
    times = np.arange(0, end, _SAMPLING)
    ours = _run_patch(cell, experiment.v_start, experiment.current, times)
    for dt in _FINE_STEPS:
        gap = _gap(times, ours, experiment.run(dt, end - _QUIET + 1)[V], dt)
        if gap is None:
            break
    else:
        start = f"from {experiment.v_start:.1f} mV, with {experiment.current:g} µA/cm²"
        return f"{start} after {_QUIET:g} ms, {gap}", []

    if not use_tables(tabled, True):
        return None, []
    times = np.arange(0, end, _USUAL_STEP)
    by_table = experiment.run(_USUAL_STEP, end - _QUIET + 1)[V]
    gap = _gap(times, train[: len(times)], by_table, _USUAL_STEP, slack=3.0)
    if gap is None:
        return None, []
    switches = ", ".join(f"h.usetable_{name} = 0" for name in tabled)
    return None, [
        f"The patch follows the mechanisms' formulas, but NEURON is set to use tables of them, "
        f"which change its run: {gap}. For NEURON to follow the formulas too, set {switches}."
    ]


def _train(parts: Parts, cell: Patch, experiment: _Experiment) -> Array:
    """Return the voltage in a long train, if that keeps to the tables and the pools stay linear."""
    carriers = {x: ion for each in parts.readings.values() for x, ion in each.carriers.items()}
    watched = [inside(pool.name) for _, pool in parts.pools]
    watched += [current(carriers[name]) for _, pool in parts.pools for name in pool.channels]
    run = experiment.run(_USUAL_STEP, _TRAIN, also=tuple(dict.fromkeys(watched)))
    if not np.isfinite(run[V]).all():
        raise Unreadable(f"has no finite voltage in NEURON, under {experiment.current:g} µA/cm²")
    for channel in cell.channels:
        low, high = channel.v_range
        if run[V].min() < low or run[V].max() > high:
            raise Unreadable(
                f"goes from {run[V].min():.0f} to {run[V].max():.0f} mV as it fires, but the rates "
                f"of {channel.name!r} are known only from {low:g} to {high:g} mV. Pass a wider "
                "v_range or, if the mechanism fails beyond that, name it in leave_out="
            )
    for name, pool in parts.pools:
        sources = {carriers[channel] for channel in pool.channels}
        inward = sum((INWARD * run[current(ion)] for ion in sources), np.zeros_like(run[V]))
        try:
            require_linear(pool, run[inside(pool.name)], inward, _USUAL_STEP)
        except Unreadable as error:
            raise refusal(parts.membrane, {name: str(error)}) from None
    return run[V]


def _gap(times: Array, ours: Array, theirs: Array, dt: float, slack: float = 1.0) -> str | None:
    """Say where our voltage leaves a narrow band around NEURON's, which has a value every `dt`.

    The band is 0.01 ms and 0.3% of the time wide, and 0.05 mV and 1% of the excursion high.
    """
    steps = dt * np.arange(len(theirs))
    lag = slack * (0.01 + 0.003 * times)
    nearby = np.interp(times + np.linspace(-1, 1, 21)[:, None] * lag, steps, theirs)
    outside = abs(ours - np.clip(ours, nearby.min(axis=0), nearby.max(axis=0)))
    astray = ~(outside <= slack * (0.05 + 0.01 * abs(ours - ours[0])))
    if not astray.any():
        return None
    largest = abs(ours - np.interp(times, steps, theirs)).max()
    return f"the voltages part at {times[astray][0]:.2f} ms, and differ by up to {largest:.2g} mV"


def _agrees_without(parts: Parts, name: str) -> bool:
    readings = {x: reading for x, reading in parts.readings.items() if x != name}
    if parts.membrane.mechanisms[name].writes:
        pools = [(writer, pool) for writer, pool in parts.pools if writer != name]
        # Its channels still follow the concentration, which now stays where it began.
        for writer, pool in parts.pools:
            if writer == name:
                pools.append((name, replace(pool, channels=[], baseline=pool.initial or 0.0)))
    else:
        kept = [channel for reading in readings.values() for channel in reading.carriers]
        pools = [(writer, fed_only_by(pool, kept)) for writer, pool in parts.pools]
    fewer = Parts(parts.membrane.without([name]), readings, pools)
    with contextlib.suppress(ValueError):
        return isolated(partial(_compare, fewer, []), pieces=2)[0] is None
    return False


def _steady_states(parts: Parts, v: float) -> dict[Variable, float]:
    """Return the channels' steady state, which a mod file's INITIAL often is not."""
    values: dict[Variable, float] = {}
    for name, reading in parts.readings.items():
        if reading.blocks:
            clamp = Clamp(name, Probe(parts.membrane, [name], width=1), (v, v))
            values |= _blocks.steady_state(clamp, reading.blocks, v)
    return values


def _run_patch(cell: Patch, v: float, step: float, times: Array) -> Array:
    """Solve the mean field directly: `simulate` would first compile a kernel, if it is new."""
    quiet = times[times < _QUIET]
    start = np.append(v, kinetics_of(cell).steady_state(v, initial=True))
    before = equations_of(cell).solve(start, np.append(quiet, _QUIET), _SLACK)
    later = np.append(0.0, times[len(quiet) :] - _QUIET)
    with _checks.collecting():
        after = equations_of(cell.replace(i_app=step)).solve(before[-1], later, _SLACK)
    return np.append(before[:-1, 0], after[1:, 0])
