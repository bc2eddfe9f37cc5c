"""Escape over the unstable cycle that rings rest, where a neuron can also fire repetitively.

**The barrier.** The path spirals out towards the cycle, and would take for ever to reach it. So
the family of paths is left at a peak of voltage a, with final momentum p, once a closes on its
limit as a power γ of p. Since dS = p da, what remains to pay is known:

    S = S(a) + p² |da/dp| / (1 + γ)

**The prefactor** is that of the slower of two bottlenecks, T₀ = max(T_Rice, T_Kramers).

T_Rice is the usual one, from the rate at which the voltage crosses a. It does not depend on the
area, and it holds if the path leaves within one turn, as at a quasi-threshold.

T_Kramers holds if it takes many turns. The squared amplitude u of the oscillation, 0 at rest and 1
on the cycle, then diffuses. By the normal form of a Hopf bifurcation its drift is -2μ u (1 - u),
where μ is the rate at which ringing dies away at rest, and its potential is Φ = B (2u - u²), where
B = A S. Kramers's integral for the mean time is

    T_Kramers exp(B) = (B/μ) ∫₀^∞ (du/u) exp Φ(u) ∫₀^u exp(-Φ(w)) dw

For a high barrier T_Kramers = sqrt(π/B) / 2μ, so it falls as the root of the area. Each of the two
is exact in its own limit. To take the larger in between is an approximation, with nothing to fit.
A rest that hardly rings needs none of this, and its path is followed until it is free.

**Adaptation** can end the train of spikes, so that there is no cycle to speak of. But it hardly
acts before the first spike, and the path winds out just the same. Both formulas then serve for that
quasi-threshold, provided that the normal form has a cycle near it. So they do for a saddle that has
only just absorbed the cycle.

**Near the Hopf point** the turns are too many to follow. There the normal form gives the cycle's
size, and S as half of what a Gaussian well would ask for it. That is exact at μ = 0. The logarithm
of its error is interpolated, as a parabola in μ, between there and two currents that are solved.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy.integrate import quad
from scipy.linalg import eig
from scipy.optimize import brentq
from scipy.special import dawsn

from mlnoise._core._types import Array
from mlnoise.patch import _mean_field
from mlnoise.patch._patch import Patch
from mlnoise.patch._theory import _prefactor
from mlnoise.patch._theory._family import Family
from mlnoise.patch._theory._hamiltonian import Hamiltonian
from mlnoise.patch._theory._orbit import Failed, Orbit

DAMPINGS = 0.25, 0.375  # of the two currents that are solved, when `damping` is below both
MANY_TURNS = 0.75  # below this `damping`, T_Kramers applies, and can stand alone
_SETTLED = 5e-3  # the relative change in S at which the family may be left
_PROBE = 0.2  # mV, for finite differences
_ROUGHEST = 0.03  # the relative error in S beyond which there is no answer


@dataclasses.dataclass(frozen=True)
class Bottlenecks:
    """The prefactor for any barrier, from T_Rice and its error in ms, and μ per ms."""

    rice: float
    rice_error: float
    decay: float

    def at(self, barrier: float) -> tuple[float, float]:
        """Return T₀ and its numerical error."""
        b = math.sqrt(barrier)

        def outer(y: float) -> float:  # y = b (u - 1); the inner integral is Dawson's
            return float(math.exp(-barrier) * dawsn(y) + math.exp(-y * y) * dawsn(b)) / (y + b)

        total = quad(outer, max(-b, -8), 0)[0] + quad(outer, 0, math.inf)[0]
        kramers = b * total / self.decay
        return max(self.rice, kramers), self.rice_error if self.rice > kramers else 0.0


@dataclasses.dataclass(frozen=True)
class Spiral:
    """A path that ends just inside the cycle, and the action S, with its error, to cross it.

    `left` is the share of S that is still to be paid at each of `rises`, in mV above rest.
    """

    fluctuations: _prefactor.Fluctuations
    action: float
    action_error: float
    bottlenecks: Bottlenecks
    rises: Array
    left: Array

    def unpaid(self, rise: float) -> float:
        """Return about what share of S a path to `rise` does not have to pay."""
        return float(np.interp(rise, self.rises, np.sqrt(self.left), right=0)) ** 2


def ringing(eigenvalues: Array) -> complex:
    """Return the eigenvalue that rings for the most turns."""
    return complex(max(eigenvalues, key=lambda z: abs(z.imag / z.real)))


def decay(eigenvalues: Array) -> float:
    """Return μ, per ms."""
    return -ringing(eigenvalues).real


def damping(eigenvalues: Array) -> float:
    """Return μ times the period: how much the logarithm of the ringing falls in a turn."""
    z = ringing(eigenvalues)
    return -2 * math.pi * z.real / max(abs(z.imag), 1e-30)


def followed(family: Family) -> Spiral:
    """Follow the family until the action that is left can be told."""
    rungs: list[Orbit] = []
    actions = []
    with contextlib.suppress(Failed):
        for orbit in family:
            if orbit.steepness > 0.75 * (rungs[-1].steepness if rungs else 1.6):
                continue
            if not _reach(orbit) > 0:  # the family has folded
                break
            before = rungs[-1] if rungs else None
            power = (
                math.log(_reach(orbit) / _reach(before), orbit.pull / before.pull) if before else 1
            )
            rungs.append(orbit)
            actions.append(orbit.action + orbit.pull * _reach(orbit) / (1 + max(power, 0)))
            settled = before and abs(actions[-1] / actions[-2] - 1) < _SETTLED
            if settled and orbit.steepness < np.clip(power / 2, 0.01, 0.5):
                break
    if len(rungs) < 2 or not (error := abs(actions[-1] - actions[-2])) < _ROUGHEST * actions[-1]:
        raise Failed
    earlier, last = (_prefactor.transport(orbit, 2) for orbit in rungs[-2:])
    coarse, rice = np.nan_to_num(np.exp([_prefactor.at_threshold(f) for f in (earlier, last)]))
    eigenvalues = family.hamiltonian.eigenvalues
    if not rice and damping(eigenvalues) > MANY_TURNS:
        raise Failed
    bottlenecks = Bottlenecks(float(rice), float(abs(rice - coarse)), decay(eigenvalues))
    action = float(actions[-1])
    rises, paid = np.transpose([(0, 0), *((orbit.rise, orbit.action) for orbit in rungs)])
    left = np.maximum(1 - paid / action, 0)
    return Spiral(last, action, float(error + action * left[-1] / 4), bottlenecks, rises, left)


def neighbours(cell: Patch) -> Iterator[Patch]:
    """Yield the neuron at the nearest currents, if any, that give its rest each of `DAMPINGS`."""

    def excess(v: float, goal: float) -> float:
        return damping(_mean_field.classify(cell, v).eigenvalues) - goal

    step = math.copysign(0.25, excess(cell.rest + 0.01, 0) - excess(cell.rest, 0))
    for goal in DAMPINGS:
        for v in cell.rest + step * np.arange(40):
            if excess(v, goal) < 0 <= excess(v + step, goal):
                rest = brentq(excess, v, v + step, (goal,), xtol=1e-12)
                current = cell.i_app - cell.c_m * float(_mean_field.steady_speed(cell, rest))
                yield cell.replace(i_app=float(f"{current:.7g}"))  # the same from any current
                break


def interpolated(h: Hamiltonian, near: Spiral, far: Spiral) -> Spiral:
    """Go between two spirals and the Hopf point. The path is the nearer, shrunk and slowed."""
    mu = decay(h.eigenvalues)
    ratio, other = (mu / spiral.bottlenecks.decay for spiral in (near, far))
    first, second = (
        math.log(s.action / normal_form(s.fluctuations.orbit.hamiltonian)) for s in (near, far)
    )
    weight = (1 - ratio) * other / (ratio - other)
    bend = weight * (ratio * first - other * second)
    action = normal_form(h) * math.exp(ratio * first + bend)
    error = abs(bend) + (1 + weight) * ratio * near.action_error / near.action + 1e-3
    error += weight * other * far.action_error / far.action

    f = near.fluctuations
    y = f.orbit.y * np.repeat([ratio**0.5, ratio**1.5], h.size)
    shrunk = f.orbit.replace(hamiltonian=h, y=y, pull=f.orbit.pull * ratio**1.5)
    slower = action / near.action * f.orbit.action / shrunk.action
    sketch = dataclasses.replace(
        f, orbit=shrunk.replace(edges=slower * shrunk.edges), t=slower * f.t
    )
    bottlenecks = Bottlenecks(0.0, 0.0, mu)
    return Spiral(sketch, action, error * action, bottlenecks, near.rises * ratio**0.5, near.left)


def normal_form(h: Hamiltonian) -> float:
    """Return S to leading order in μ, by the first Lyapunov coefficient; negative for no cycle."""
    d, root = h.size, ringing(h.eigenvalues)
    values, left, right = eig(h.drift, left=True)
    i = np.abs(values - root).argmin()
    q = right[:, i] / right[0, i] * _PROBE
    p = left[:, i].conj() / (left[:, i].conj() @ q)
    probes = np.pad([q.real, -q.real, q.imag, -q.imag], ((0, 0), (0, d)))
    changes = h.hessian(probes)[:, d:, :d] - h.drift
    along = np.tensordot([1, -1, 1j, -1j], changes, 1) / 2  # the Jacobian's derivative along q
    mean = np.linalg.solve(-h.drift, along @ q.conj())
    harmonic = np.linalg.solve(2j * root.imag * np.eye(d) - h.drift, along @ q)
    cubic = p @ (changes.sum(axis=0) @ q + 2 * along @ mean + along.conj() @ harmonic) / 2
    return float(-root.real / cubic.real / (p @ h.covariance @ p.conj()).real / 2)


def _reach(orbit: Orbit) -> float:
    """Return -p da/dp."""
    return float(-orbit.dy[-1, -1, 0] / orbit.dlog_pull)
