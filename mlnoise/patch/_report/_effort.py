"""What a report has time to simulate.

It is planned from the budget and a nominal speed, so the clock matters only if time runs out.
"""

import math
from typing import NamedTuple

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._progress import require_choice
from mlnoise._sampling._random import Seed, key
from mlnoise.patch._patch import Patch, kinetics_of
from mlnoise.patch._simulation import _methods, _steps
from mlnoise.patch._theory import Prediction

SPEED = 7e7  # units of `_methods.cost` in a second
FEWEST = 6  # spikes for any estimate
_ENOUGH = 25  # spikes for one at full size to be worth trying
_LOWEST = 1.5  # the barrier of the smallest copy
_WORTH_SPLITTING = 7.0  # below this barrier, waiting for spikes gives a first estimate sooner


class Effort(NamedTuple):
    """The arguments of `mlnoise.plots.report` that concern its simulation."""

    rtol: float
    seed: Seed
    step: float | None
    budget: float | None
    progress: bool | None = None

    def checked(self) -> "Effort":
        """Refuse a bad argument now, and not when the simulation comes to run."""
        key(self.seed)
        return Effort(
            _checks.between("rtol", self.rtol, 0.001, 0.5),
            self.seed,
            None if self.step is None else _checks.positive("step", self.step),
            None if self.budget is None else _checks.non_negative("budget", self.budget),
            require_choice(self.progress),
        )

    def part(self, share: float) -> "Effort":
        """Keep a share of the budget."""
        return self._replace(budget=self.budget and share * self.budget)

    @property
    def seconds(self) -> float:
        """The budget, or inf if there is none."""
        return self.budget or math.inf

    @property
    def trials(self) -> int:
        """How many exponential waits give `rtol`."""
        return max(FEWEST, math.ceil(self.rtol**-2))


def cheapest_method(cell: Patch, barrier: float, step: float | None) -> tuple[float, str]:
    """Return the least cost of simulating 1 ms, and its method."""
    costs = _methods.costs(cell, step)
    if step:
        del costs["exact"]
    else:
        if _steps.is_stepped(cell):  # then the exact method takes steps too: cheap, but short
            costs["exact"] += costs["leap"] / 2
        # With n open channels, the Langevin equation's barrier B errs by B²/12n.
        if _steps.open_channels(cell)[0] > max(_steps.FEWEST, 2 * barrier * barrier):
            costs["langevin"] = _methods.cost(cell, "langevin", None)
    return min((cost, method) for method, cost in costs.items())


def splitting_work(cell: Patch, theory: Prediction, effort: Effort) -> float:
    """Return the work that splitting takes, or inf if direct trials take less."""
    barrier = theory.barrier
    climb = -np.interp(0.01 * barrier, np.maximum.accumulate(theory.path.action), theory.path.t)
    cost = min(_methods.costs(cell, effort.step).values())
    work = max(700, 3 * effort.trials) * barrier * climb * cost
    worth_it = barrier > _WORTH_SPLITTING and work < _direct_work(
        cell, theory, effort, effort.trials
    )
    return work if worth_it else math.inf


def affordable(cell: Patch, theory: Prediction, effort: Effort, seconds: float) -> Patch:
    """Return the largest copy that there is time for, with its dearest channels a whole number."""
    largest_share = max(theory.shares.values())
    payers = [
        (share, each.density)
        for each, share in zip(kinetics_of(cell).types, theory.shares.values(), strict=True)
        if share > 0.05 * largest_share
    ]
    _, chief_density = max(payers)
    _, dearest_density = max(payers, key=lambda payer: payer[0] / payer[1])  # for each channel
    least = max(cell.area * _LOWEST / theory.barrier, FEWEST / chief_density, 1 / dearest_density)

    copy = cell
    area = cell.area
    spikes = min(_ENOUGH, effort.trials)
    while area > least:
        if _least_work(copy, theory.at(copy.area), effort, spikes) <= seconds * SPEED:
            break
        area = max(0.9 * area, least)
        spikes = effort.trials  # a copy must be measured well, since it is then extrapolated
        copy = shrunk(cell, round(dearest_density * area) / dearest_density)
    return copy


def within_reach(cell: Patch, theory: Prediction, effort: Effort) -> bool:
    """Say whether there is time for any estimate, on the smallest copy."""
    smallest = affordable(cell, theory, effort, 0.0)
    work = _least_work(smallest, theory.at(smallest.area), effort, FEWEST)
    return work <= effort.seconds * SPEED


def shrunk(cell: Patch, area: float) -> Patch:
    """Return a smaller copy, in which a type with less than one channel left has no noise."""
    kept = [c if c.density * area >= 1 else c.replace(noisy=False) for c in cell.channels]
    return cell.replace(area=area, channels=kept)


def _least_work(cell: Patch, theory: Prediction, effort: Effort, spikes: int) -> float:
    return min(_direct_work(cell, theory, effort, spikes), splitting_work(cell, theory, effort))


def _direct_work(cell: Patch, theory: Prediction, effort: Effort, spikes: int) -> float:
    cost, _ = cheapest_method(cell, theory.barrier, effort.step)
    return spikes * theory.mean * cost
