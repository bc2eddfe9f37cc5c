"""When the theory should not be believed. benchmarks/patch_theory_accuracy.py sets the limits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mlnoise.patch._theory._cycle import DAMPINGS, damping
from mlnoise.patch._theory._escape import Escape
from mlnoise.patch._theory._orbit import WEIGHTS
from mlnoise.patch._theory._prefactor import final_turn

_LOW_BARRIER = 3.0
_FEW_MOVERS = 3.0
_FEW_JUMPS = 20.0
_ROUNDING = 0.1  # in the barrier
_RECROSSINGS = 1.0
_CLOSE_RIVAL = 3.0  # in the barrier
_NUMERICAL = 0.02
# A second spike's barrier, and its share of the first's; see patch_theory_cycle.py.
_REBOUND = 5.0, 0.6
_ADVICE = "The rate is that of leaving rest; for the rate of spikes, use patch.simulate."
_REPEATS = f"This neuron can also fire repetitively, so each escape starts a burst. {_ADVICE}"


@dataclass(frozen=True)
class Doubts:
    """What the caveats depend on, for an area of 1 µm².

    Attributes
    ----------
    densities
        Of each channel type.
    movers
        How many channels of each type the path opens or closes.
    jumps
        How many jumps, in effect, pay for the barrier: κ₂²/κ₄, from the cumulants of ∫ P·dX. When
        these are few and the open state is nearly empty, the path stands for part of one opening.
    recrossing
        The time that V spends above the threshold, over the time in which dV/dt forgets its
        value. Rice's formula takes it to be small. It falls as the root of the area.
    lead
        The action by which the path beats its nearest rival.
    always
        The caveats that hold at any area.
    again
        The action for a second spike, if the rebound from the first makes it much less.
    """

    densities: dict[str, float]
    movers: dict[str, float]
    jumps: float
    recrossing: float
    lead: float
    always: tuple[str, ...]
    again: float = math.inf

    @classmethod
    def of(cls, escape: Escape) -> Doubts:
        """Gather them from a path."""
        orbit, h = escape.orbit, escape.orbit.hamiltonian
        densities = {
            channel.name: channel.density for channel in h.cell.channels if channel._random
        }
        opened = h.kinetics.by_channel(h.occupancy(orbit.y) * h.kinetics.openness)
        movers = {c: float(np.ptp(opened[c].sum(axis=2))) * densities[c] for c in densities}
        second, fourth = (orbit.steps @ h.cumulant(orbit.y, k) @ WEIGHTS for k in (2, 4))
        jumps = float(second**2 / fourth) if h.jumps else math.inf
        recrossing = 0.0
        if escape.kind == "threshold":
            push, bend = final_turn(orbit)
            noise = push @ h.hessian(orbit.y[-1, -1])[h.size + 1 :, h.size + 1 :] @ push
            recrossing = float(noise * math.sqrt(orbit.pull / abs(bend) ** 3))
            if (fall := damping(h.eigenvalues)) < DAMPINGS[1]:  # the next peak may cross too
                recrossing = max(recrossing, math.sqrt(2 / (fall * orbit.pull * orbit.rise)))
        always = []
        again = escape.again if escape.again < _REBOUND[1] * escape.action else math.inf
        if escape.sequel and escape.sequel.repeats:
            again = math.inf
            always.append(_REPEATS)
        if escape.cut_short:
            always.append(
                "The path was lost once its action had levelled off, and the rest of the way is "
                "taken to be free. The barrier may be a few percent higher."
            )
        if escape.log_time_error > _NUMERICAL:
            always.append(f"The prefactor converged only to {escape.log_time_error:.0%}.")
        return cls(densities, movers, jumps, recrossing, escape.lead, tuple(always), again)

    def bursts(self, area: float) -> bool:
        """Whether a caveat says that an escape can start a burst."""
        return _REPEATS in self.always or area * self.again < _REBOUND[0]

    def at(self, area: float, barrier: float, shares: dict[str, float]) -> tuple[str, ...]:
        """Return the caveats for a patch of this area."""
        caveats = []
        if barrier < _LOW_BARRIER:
            caveats.append(
                f"The barrier is only {barrier:.2g}, and the theory needs {_LOW_BARRIER:g} or "
                "more; patch.first_passage is cheap here."
            )
        payer = max(shares, key=shares.__getitem__)
        if area * self.movers[payer] < _FEW_MOVERS and area * self.jumps < _FEW_JUMPS:
            caveats.append(
                f"Too few channels: the escape rests on about {area * self.jumps:.1f} jumps, "
                f"mostly of type {payer!r}, and the theory needs {_FEW_JUMPS:g}. The true mean "
                "time can be many times longer; check with patch.mean_firing_time."
            )
        counts = {name: area * density for name, density in self.densities.items()}
        shift = barrier * sum(shares[c] * (round(n) / n - 1) for c, n in counts.items())
        if abs(shift) > _ROUNDING and abs(shift) > 0.01 * barrier:
            caveats.append(
                "Too few channels: rounding their numbers, as a simulation does, would move the "
                f"barrier by about {shift:+.2g}."
            )
        if self.recrossing / math.sqrt(area) > _RECROSSINGS:
            caveats.append(
                "The voltage is so jagged, or rings so long, that it crosses this threshold "
                "several times at each visit. Each counts, so the mean time is unreliable, and "
                "usually too short; pass a threshold that only spikes reach."
            )
        if area * self.lead < _CLOSE_RIVAL:
            caveats.append(
                f"A second path has a barrier only {area * self.lead:.2g} higher, and its rate is "
                "left out, so the mean time is too long."
            )
        if area * self.again < _REBOUND[0]:
            caveats.append(
                "The rebound from a spike often fires another, so an escape can start a burst. "
                + _ADVICE
            )
        return (*caveats, *self.always)
