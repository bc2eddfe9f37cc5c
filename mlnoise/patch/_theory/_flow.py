"""What the neuron does without noise: whether an escape is a spike, and whether spikes go on."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from mlnoise._core import _deadline
from mlnoise._core._types import Array
from mlnoise.patch import _mean_field
from mlnoise.patch._theory._hamiltonian import Hamiltonian
from mlnoise.patch._theory._orbit import Orbit

_MOST_STEPS = 8000
_TRAIN = 10, 30.0  # a long train has this many swings, of this many mV


class Sequel(NamedTuple):
    """The highest voltage that follows some start, and whether an endless train of spikes does."""

    peak: float
    repeats: bool
    turns: tuple[float, ...]  # the voltage at each peak, in order
    lasts: bool = False  # whether a long train does, even if slow gates then end it


def after_escape(orbit: Orbit) -> Sequel:
    """Follow the neuron from just beyond the place where a path becomes free."""
    h = orbit.hamiltonian
    left = orbit.remaining(orbit.edges)
    i = min(int(np.argmax(left < 1e-6 * orbit.action)), len(left) - 2)
    y = orbit.at(orbit.edges[i])
    scale = orbit.scale[i, : h.size]
    uphill = scale * y[h.size :]
    y[: h.size] += 0.02 * scale * uphill / np.abs(uphill).max()
    return _follow(h, np.append(h.rest + y[0], h.occupancy(y)), -orbit.edges[0])


def after_kick(hamiltonian: Hamiltonian, v: float) -> Sequel:
    """Follow the neuron from rest, with its voltage moved to `v`."""
    return _follow(hamiltonian, np.append(v, hamiltonian.resting), 0.0)


def _follow(h: Hamiltonian, start: Array, wait: float) -> Sequel:
    """Follow the flow for `wait` ms, and then for long enough to come to rest."""
    solver = LSODA(
        lambda _, state: _mean_field.flow(h.cell, state),
        0.0,
        start,
        wait + 500 - 10 / h.eigenvalues.real.max(),
        jac=lambda _, state: _mean_field.jacobian(h.cell, state),
        rtol=1e-5,
        atol=np.append(1e-3, np.where(h.kinetics.decay > 0, 1e-4 * h.resting, 1e-6)),
    )
    swings, turns, before, last, trough, peak = [], [], np.inf, np.inf, h.rest, start[0]
    for _ in range(_MOST_STEPS):
        if solver.status != "running":
            break
        _deadline.check()
        solver.step()
        v = float(solver.y[0])
        if before < last > v and last > trough + 1:  # a peak, and no ripple
            swings.append(last - trough)
            turns.append(last)
            trough = last
            if len(swings) > 5 and np.ptp(swings[-5:]) < 2e-3 * swings[-1]:
                return Sequel(peak, True, tuple(turns), True)
        before, last, trough, peak = last, v, min(trough, v), max(peak, v)
    return Sequel(peak, False, tuple(turns), sum(s > _TRAIN[1] for s in swings) >= _TRAIN[0])
