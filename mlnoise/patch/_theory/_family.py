"""The most likely paths to every threshold, followed out of the well by pseudo-arclength."""

from __future__ import annotations

import threading
from collections.abc import Iterator

import numpy as np

from mlnoise.patch._theory._hamiltonian import Hamiltonian
from mlnoise.patch._theory._move import Move
from mlnoise.patch._theory._newton import Plane, ends_fixed, solve
from mlnoise.patch._theory._orbit import WEIGHTS, Failed, Orbit

FREE = 1e-5  # at this `Orbit.steepness` the barrier has levelled off
_ROUGH = 2e-3  # the mesh's tolerance while the family is followed
_DEPTH = 0.02
_NEWTON = 3e-2
_LONGEST_STEP = 1.5
_SHORTEST_STEP = 2e-3
_MOST_STEPS = 500
_MOST_WORK = 25_000  # intervals, summed over the steps tried


class Family:
    """The paths in order, each with a higher action or past a fold. They are found as needed.

    The mesh's tolerance is divided by `care`, and Newton's by its square: where rest rings for many
    turns, a path that has almost converged can still point the wrong way.
    """

    def __init__(self, hamiltonian: Hamiltonian, care: float = 1.0) -> None:
        self.hamiltonian, self._care = hamiltonian, care
        self._members: list[Orbit] = []
        self._plans = [(1.0, 0)]  # after each member: the next step's length, and the work so far
        self._lock = threading.Lock()

    def __iter__(self) -> Iterator[Orbit]:
        """Yield the paths, and raise `Failed` after the last that can be found."""
        for i in range(_MOST_STEPS + 1):
            with self._lock:
                if i == len(self._members):
                    self._members.append(self._next() if i else _first(self.hamiltonian))
            yield self._members[i]
        raise Failed

    @property
    def turned(self) -> bool:
        """Whether a step turned it round, so that it is back in the well."""
        return bool(self._members) and self._members[-1].action < self._members[0].action

    def _next(self) -> Orbit:
        orbit, (length, work) = self._members[-1], self._plans[len(self._members) - 1]
        if self.turned:
            raise Failed
        while length > _SHORTEST_STEP and work < _MOST_WORK:
            work += len(orbit.y)
            try:
                new, miss = _advance(orbit, length, self._care)
                if miss > max(1.5 * length, 0.2):  # it may have jumped to another branch
                    raise Failed
                for _ in range(4):
                    if new.roughness.max() < 25 * _ROUGH / self._care:
                        break
                    new = _advance(new, 0.0, self._care)[0]
            except Failed:
                length /= 2.5
                continue
            length = min(_LONGEST_STEP, length * np.clip(np.sqrt(0.3 / miss), 0.7, 2))
            self._plans[len(self._members) :] = [(length, work)]
            return new
        raise Failed


def settle(orbit: Orbit, rise: float | None) -> Orbit:
    """From a solution, find the one that ends `rise` mV above rest or, for None, is just free."""
    for _ in range(40):
        orbit = orbit.lengthened(_DEPTH).remeshed(_ROUGH)
        if rise is None:
            step = np.log(FREE / orbit.steepness) / orbit.dlog_pull
        else:
            step = (rise - orbit.rise) / orbit.dy[-1, -1, 0]
        move = Move(orbit, orbit.dy, orbit.dlog_pull)
        short = min(1.0, 0.7 / (move.size * abs(step) + 1e-12))
        orbit = solve(move.by(short * step), ends_fixed(rise), _NEWTON)[0]
        if short == 1 and move.size * abs(step) < (0.2 if rise is None else 0.02):
            return orbit
    raise Failed


def adapted(orbit: Orbit, hamiltonian: Hamiltonian, rise: float | None) -> Orbit:
    """From the solution for a similar neuron, find this one's."""
    guess = orbit.lengthened(_DEPTH).remeshed(_ROUGH).replace(hamiltonian=hamiltonian)
    return settle(solve(guess, ends_fixed(rise), _NEWTON, patient=True)[0], rise)


def polished(orbit: Orbit, rise: float | None, tolerance: float, depth: float) -> Orbit:
    """Solve again from `depth` in the well, on meshes refined until they meet `tolerance`."""
    for _ in range(8):
        orbit = orbit.lengthened(depth).remeshed(tolerance)
        if rise is not None:
            orbit.y[-1, -1, 0] = rise
        orbit = solve(orbit, ends_fixed(rise), tolerance)[0]
        if orbit.roughness.max() < 5 * tolerance:
            return orbit
    raise Failed


def _advance(orbit: Orbit, length: float, care: float) -> tuple[Orbit, float]:
    """Step `length` scales along the family. Return the path, and how far off the guess was."""
    orbit = orbit.lengthened(_DEPTH).remeshed(_ROUGH / care)
    move = Move(orbit, orbit.dy, orbit.dlog_pull)
    normal = move.dy / orbit.scale[:, None] ** 2 * WEIGHTS[:, None] / len(orbit.y)
    return solve(move.by(length / move.size), Plane(normal, orbit.dlog_pull), _NEWTON / care**2)


def _first(hamiltonian: Hamiltonian) -> Orbit:
    """Return a path so short that the well is nearly Gaussian."""
    h = hamiltonian
    unit = Orbit.in_well(h, 1e-6 / np.abs(h.covariance[0, 1:] / h.resting[h.kept]).max())
    tilts = np.where(h.noisy, 0.15 * h.density, np.inf)
    limits = np.concatenate([[0.5], 0.15 * h.resting[h.kept], [np.inf], tilts])
    pull = unit.pull / (np.abs(unit.y).max(axis=(0, 1)) / limits).max()
    for _ in range(8):
        try:
            y = unit.y * pull / unit.pull
            orbit = polished(unit.replace(y=y, dy=y, pull=pull), None, _ROUGH, _DEPTH)
            if abs(orbit.rise / (pull * h.covariance[0, 0]) - 1) < 0.3:
                return orbit
        except Failed:
            pass
        pull /= 4
    raise Failed
