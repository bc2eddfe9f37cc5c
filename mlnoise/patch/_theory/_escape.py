"""Which path is the escape to a threshold, of what kind it is, and how well it is known."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import dropwhile, takewhile

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from mlnoise._core._errors import NoAnswer, NotConverged
from mlnoise.patch._patch import Patch
from mlnoise.patch._surface import HIGHEST
from mlnoise.patch._theory import _cycle, _flow, _prefactor
from mlnoise.patch._theory._family import FREE, Family, adapted, polished, settle
from mlnoise.patch._theory._hamiltonian import Hamiltonian
from mlnoise.patch._theory._orbit import Failed, Orbit
from mlnoise.patch._theory._prefactor import Fluctuations

_SIMULATE = (
    "Simulate instead, with patch.first_passage or, if firing is rare, patch.mean_firing_time."
)
_KICK = 40.0  # mV; enough to start a spike
_LEVEL = 3e-3  # below this steepness, T₀ is within about 1% of where it levels off
_RINGS = 1.0  # above this damping, a path crosses a cycle as it does a quasi-threshold
_AT_CYCLE = 0.015  # a threshold that saves less of the action than this is as good as the cycle
_NEAR_CYCLE = 0.4  # of the normal form's action; true cycles have more, if they take many turns
_DEAR = 4.0  # a family is left at this many times the action of its first way
_MESHES = (2e-4, 1e-3, 2), (2e-5, 1e-4, 3), (2e-6, 1e-5, 4)  # tolerance, depth, parts
_GOOD_ENOUGH = 1e-5, 5e-3  # relative errors in S and T₀

_Way = tuple[list[Orbit], float | None]


@dataclass(frozen=True)
class Escape:
    """The most likely path to a threshold, with all that does not depend on the area.

    Attributes
    ----------
    action, log_time
        S and ln T₀. If the path winds, T₀ depends on the area, and `bottlenecks` gives it.
    action_error, log_time_error
        Their numerical errors.
    sequel
        What follows by itself, if the path is free and so stops short of the threshold.
    lead
        How much more action the next cheapest path has, if one was found.
    again
        About how much action a second spike needs, on the rebound from the first.
    cut_short
        Whether the path was lost at a quasi-threshold, once its action had levelled off.
    """

    orbit: Orbit
    fluctuations: Fluctuations
    kind: str
    action: float
    log_time: float
    action_error: float
    log_time_error: float
    sequel: _flow.Sequel | None
    lead: float = math.inf
    again: float = math.inf
    bottlenecks: _cycle.Bottlenecks | None = None
    cut_short: bool = False
    meshes: int = 2  # how many of `_MESHES` it took


class _Ringed(Exception):
    """The way to the threshold leads over an unstable cycle."""


class Landscape:
    """The escapes of one neuron at one current, whatever its area.

    Throughout, a path's goal is its `rise` above rest, in mV, or None for a free path.
    """

    def __init__(self, cell: Patch, jumps: bool) -> None:
        self.hamiltonian = Hamiltonian(cell, jumps)
        self._quick, self._careful = Family(self.hamiltonian), Family(self.hamiltonian, care=10)
        self._saddles = [p.v for p in cell.fixed_points if p.kind == "saddle" and p.v > cell.rest]
        self._damping = _cycle.damping(self.hamiltonian.eigenvalues)
        self._escapes: dict[float, Escape] = {}  # by threshold
        self._free: dict[Orbit, Escape] = {}  # by the member of a family that they come from

    def escape(self, threshold: float) -> Escape:
        """Return the escape to `threshold`, the same to the last bit whatever was asked before."""
        if threshold not in self._escapes:
            try:
                escape = self._without_cycle(threshold)
            except _Ringed:
                escape = self._over_cycle(threshold)
            self._escapes[threshold] = self._checked(escape, threshold)
        return self._escapes[threshold]

    def like(self, escape: Escape, threshold: float) -> Escape:
        """Return the escape to `threshold`, given that of a neuron which hardly differs."""
        if not escape.bottlenecks:
            rise = None if escape.sequel else threshold - self.hamiltonian.rest
            with contextlib.suppress(Failed):
                orbit = adapted(escape.orbit, self.hamiltonian, rise)
                for mesh in _MESHES[: escape.meshes - 1]:  # the last only confirmed these
                    orbit, _, log_time, _ = _on_mesh(orbit, rise, *mesh)
                if math.isfinite(log_time):
                    return replace(escape, action=orbit.action, log_time=log_time)
        return self.escape(threshold)

    def _without_cycle(self, threshold: float) -> Escape:
        h = self.hamiltonian
        if self._ringed and (threshold > h.rest + _KICK or _flow.after_kick(h, threshold).lasts):
            raise _Ringed
        try:
            escape = self._from_well(self._quick, threshold)
        except NotConverged:
            escape = self._levelled(threshold) or self._carefully(threshold)
        if escape.sequel and escape.sequel.repeats and escape.kind != "saddle":
            if self._damping < _RINGS:
                raise _Ringed
            return replace(escape, kind="cycle")
        if escape.kind != "threshold" and not escape.bottlenecks and self._winds(escape.action):
            rice, decay = math.exp(escape.log_time), _cycle.decay(h.eigenvalues)
            both = _cycle.Bottlenecks(rice, rice * escape.log_time_error, decay)
            return replace(escape, bottlenecks=both)
        return escape

    def _inside_cycle(self, threshold: float) -> Escape:
        with contextlib.suppress(_Ringed):
            return self._from_well(self._careful, threshold)
        raise self._lost(None)

    def _over_cycle(self, threshold: float) -> Escape:
        try:
            spiral = self._near_hopf() or self._spiral
        except Failed:
            raise NotConverged(
                f"At i_app={self.hamiltonian.cell.i_app:g} this neuron escapes over an unstable "
                f"cycle, and the path could not be followed that far. {_SIMULATE}"
            ) from None
        unpaid = spiral.unpaid(threshold - self.hamiltonian.rest)
        if unpaid > _AT_CYCLE:
            return self._inside_cycle(threshold)
        peak, repeats, turns, lasts = self._kicked
        if lasts:  # a kick's own spike is higher than the train's
            peak = turns[-1 if repeats else 1]
        return _by_spiral(spiral, "cycle", unpaid, _flow.Sequel(peak, True, turns))

    def _levelled(self, threshold: float) -> Escape | None:
        """Cross a quasi-threshold as a cycle, if paths wind out to it and are then lost."""
        if not self._winds(math.inf) or self._kicked.peak < threshold:
            return None
        with contextlib.suppress(Failed):
            spiral, rest = self._spiral, self.hamiltonian.rest
            if self._winds(spiral.action) and not spiral.unpaid(threshold - rest):
                escape = _by_spiral(spiral, "quasi-threshold", 0.0, self._kicked)
                rebound = self._rebound(self._kicked, threshold)
                again = math.inf if rebound is None else spiral.unpaid(rebound - rest)
                return replace(escape, again=again * spiral.action, cut_short=True)
        return None

    def _winds(self, action: float) -> bool:
        """Whether a path of this action takes many turns, and nears the normal form's cycle."""
        rings = self._damping < _cycle.MANY_TURNS
        return rings and 0 < _NEAR_CYCLE * _cycle.normal_form(self.hamiltonian) < action

    @cached_property
    def _spiral(self) -> _cycle.Spiral:
        return _cycle.followed(self._careful)

    def _near_hopf(self) -> _cycle.Spiral | None:
        """Go by two other currents, if the turns are many and the cycle lasts that far."""
        h = self.hamiltonian
        if self._damping < _cycle.DAMPINGS[0] and _cycle.normal_form(h) > 0:
            others = [landscape(cell, h.jumps) for cell in _cycle.neighbours(h.cell)]
            alike = [o._kicked.lasts and _cycle.normal_form(o.hamiltonian) > 0 for o in others]
            if sum(alike) == 2:
                return _cycle.interpolated(h, others[0]._spiral, others[1]._spiral)
        return None

    def _carefully(self, threshold: float) -> Escape:
        """Try shorter steps and, if one of those turns the family round at a fold, others."""
        try:
            return self._from_well(self._careful, threshold)
        except NotConverged:
            if not self._careful.turned:
                raise
        return self._from_well(Family(self.hamiltonian, care=3), threshold)

    def _from_well(self, family: Family, threshold: float) -> Escape:
        """Take the cheapest of the family's ways to `threshold`."""
        ways = self._ways(family, threshold - self.hamiltonian.rest)
        ceiling = 1.1 * min(max(orbit.action for orbit in orbits) for orbits, _ in ways)
        escapes = [
            self._finish(orbits, rise)
            for orbits, rise in ways
            if min(orbit.action for orbit in orbits) <= ceiling
        ]
        found = sorted(filter(None, escapes), key=lambda escape: escape.orbit.action)
        if not found:
            raise NotConverged(f"No path was found that is a minimum of the action. {_SIMULATE}")
        best = found[0]
        # Two crossings may settle on one path, which then has one prefactor.
        others = [e for e in found if abs(e.log_time - best.log_time) > 2 * best.log_time_error]
        lead = others[0].action - best.action if others else math.inf
        # A path that only just escapes makes a weak spike, unless it leaves from a saddle.
        sequel = best.sequel and (best.sequel if self._saddles else self._kicked)
        rebound = self._rebound(sequel, threshold) if sequel else None
        again = math.inf if rebound is None else best.action - _paid(family, rebound)
        return replace(best, lead=lead, again=max(again, 0.0))

    def _rebound(self, sequel: _flow.Sequel, threshold: float) -> float | None:
        """Return the highest peak after the first spike, unless that may end in a block."""
        later = list(dropwhile(lambda v: v < threshold, sequel.turns))[1:]
        stuck = any(p.stable and p.v > threshold for p in self.hamiltonian.cell.fixed_points)
        return None if stuck else max(later, default=None)

    def _ways(self, family: Family, rise: float) -> list[_Way]:
        """Follow the family well past `rise`, since it may fold back at a lower cost.

        Return the members on each side of each crossing, with their goal.
        """
        h = self.hamiltonian
        ways: list[_Way] = []
        last, furthest, folded, passed = None, None, False, 0
        try:
            for orbit in family:
                if not last and orbit.rise >= rise:
                    ways.append(([Orbit.in_well(h, orbit.pull * rise / orbit.rise)], rise))
                if last and (last.rise < rise) != (orbit.rise < rise):
                    ways.append((sorted([last, orbit], key=lambda o: abs(o.rise - rise)), rise))
                if orbit.steepness < FREE and orbit.rise < rise:
                    ways.append(([orbit], None))
                folded |= bool(last and orbit.rise < last.rise and orbit.steepness > 0.3)
                if self._ringed and not ways and (folded or orbit.steepness < 0.02):
                    raise _Ringed
                last, passed = orbit, passed + (orbit.rise > rise)
                furthest = max(furthest or orbit, orbit, key=lambda member: member.rise)
                beyond = orbit.rise > 2 * rise or passed > (0 if self._ringed else 30)
                dear = ways and orbit.action > _DEAR * ways[0][0][0].action
                if orbit.steepness < FREE or beyond or dear:
                    break
        except Failed:
            if not ways:
                raise _Ringed() if self._ringed else self._lost(furthest) from None
        return ways

    def _finish(self, starts: list[Orbit], rise: float | None) -> Escape | None:
        for start in starts:
            with contextlib.suppress(Failed):
                if rise is not None:
                    return self._measure(settle(start, rise), rise)
                if start not in self._free:
                    self._free[start] = self._measure(settle(start, None), None)
                return self._free[start]
        return None

    def _measure(self, orbit: Orbit, rise: float | None) -> Escape:
        """Find S and T₀ on finer and finer meshes. The last change is the error."""
        action = log_time = math.nan
        for i, mesh in enumerate(_MESHES):
            orbit, fluctuations, new, drift = _on_mesh(orbit, rise, *mesh)
            errors = abs(orbit.action / action - 1), abs(new - log_time)
            action, log_time = orbit.action, new
            if np.less(errors, _GOOD_ENOUGH).all() or (i and math.isnan(new)):  # or no minimum
                break
        if not np.isfinite([*errors, drift]).all():
            raise Failed
        unpaid = orbit.steepness / 10 if rise is None else 0.0
        return Escape(
            orbit,
            fluctuations,
            self._kind(orbit, rise is None),
            action,
            log_time,
            action_error=action * (errors[0] + unpaid + 1e-7),
            log_time_error=errors[1] + drift + 1e-4,
            sequel=_flow.after_escape(orbit) if rise is None else None,
            meshes=i + 1,
        )

    def _kind(self, orbit: Orbit, free: bool) -> str:
        rises = np.array(self._saddles) - self.hamiltonian.rest
        if (np.abs(orbit.rise - rises) < rises / 3).any():
            return "saddle" if free else "threshold"
        return "quasi-threshold" if orbit.steepness < _LEVEL else "threshold"

    def _checked(self, escape: Escape, threshold: float) -> Escape:
        h, sequel = self.hamiltonian, escape.sequel
        v = h.rest + escape.orbit.y[..., 0].min()
        if v < h.kinetics.v_range[0]:
            raise h.kinetics.outside("The most likely path goes", v)
        pools = h.occupancy(escape.orbit.y)[..., h.kinetics.levels]
        if ((pools < 0) | (pools > HIGHEST)).any():
            raise h.kinetics.off_pools("On the most likely path,")
        if sequel and sequel.peak < threshold:
            if rests := [p.v for p in h.cell.fixed_points if p.stable and h.rest < p.v < threshold]:
                raise NoAnswer(
                    f"From {h.rest:.1f} mV this neuron escapes to no spike, and it has another "
                    f"rest at {rests[0]:.1f} mV. Pass start={rests[0]:.2f} for the escape from "
                    f"there, or a threshold below {sequel.peak:.1f} mV for the hop between them."
                )
            raise NoAnswer(
                f"Past its {escape.kind} this neuron rises by itself only to {sequel.peak:.1f} mV, "
                f"short of threshold={threshold:g}. Pass a threshold below that."
            )
        return escape

    @cached_property
    def _kicked(self) -> _flow.Sequel:
        h = self.hamiltonian
        return _flow.after_kick(h, min(h.rest + _KICK, h.kinetics.v_range[1]))

    @property
    def _ringed(self) -> bool:
        """Whether paths wind out to a cycle: rest rings, spikes repeat, and no saddle is first."""
        rings = self._damping < (_cycle.DAMPINGS[1] if self._saddles else _RINGS)
        return rings and self._kicked.lasts

    def _lost(self, last: Orbit | None) -> NotConverged:
        if last is None:
            return NotConverged(f"No path out of rest was found. Is it barely stable? {_SIMULATE}")
        return NotConverged(
            "The most likely path could be followed only as far as "
            f"{self.hamiltonian.rest + last.rise:.2f} mV, where the action is {last.action:.4g} "
            f"per µm². A lower threshold would have an answer. {_SIMULATE}"
        )


landscape = lru_cache(maxsize=32)(Landscape)


def _on_mesh(
    orbit: Orbit, rise: float | None, tolerance: float, depth: float, parts: int
) -> tuple[Orbit, Fluctuations, float, float]:
    """Return the path on one mesh, its fluctuations, ln T₀, and how far that still drifts."""
    orbit = polished(orbit, rise, tolerance, depth)
    _require_meaning(orbit)
    f = _prefactor.transport(orbit, parts)
    log_time, drift = _prefactor.when_free(f) if rise is None else (_prefactor.at_threshold(f), 0.0)
    return orbit, f, log_time, drift


def _by_spiral(spiral: _cycle.Spiral, kind: str, unpaid: float, sequel: _flow.Sequel) -> Escape:
    f, error = spiral.fluctuations, spiral.action_error + unpaid * spiral.action
    _require_meaning(f.orbit)
    escape = Escape(f.orbit, f, kind, spiral.action, 0.0, error, 0.0, sequel)
    return replace(escape, bottlenecks=spiral.bottlenecks)


def _paid(family: Family, v: float) -> float:
    """Return about the action that it takes to reach `v`, or inf if that is a spike."""
    members = takewhile(lambda orbit: orbit.steepness > _LEVEL, family)
    rows = np.array([(0, 0, 0), *((orbit.rise, orbit.action, orbit.pull) for orbit in members)])
    rows = rows[np.diff(np.maximum.accumulate(rows[:, 0]), prepend=-1) > 0]  # dS/da is the pull
    rise = max(v - family.hamiltonian.rest, 0)
    return float(CubicHermiteSpline(*rows.T)(rise)) if rise < rows[-1, 0] else math.inf


def _require_meaning(orbit: Orbit) -> None:
    if not orbit.hamiltonian.jumps and orbit.hamiltonian.occupancy(orbit.y).min() < -1e-9:
        raise NoAnswer(
            "With noise='diffusion' the path takes the fraction in a rare state below zero, where "
            "the Langevin equation has no meaning. Pass noise='jumps'."
        )
