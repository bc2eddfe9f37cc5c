"""A report's simulations: how far out the theory is, and how many spikes an escape brings.

They are planned from the budget and a nominal speed, so the clock matters only if time runs out.
"""

import math
from dataclasses import replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._progress import require_choice
from mlnoise._core._types import Array
from mlnoise._sampling._estimate import FiringTime, from_trials
from mlnoise._sampling._random import Seed, key
from mlnoise.patch._firing import mean_firing_time
from mlnoise.patch._patch import Patch
from mlnoise.patch._simulation import _langevin, _leap, _start
from mlnoise.patch._simulation._passage import first_passage
from mlnoise.patch._simulation._respond import respond
from mlnoise.patch._simulation._trajectory import simulate
from mlnoise.patch._theory import Prediction

_SPEED = 7e7  # units of `_start.cost` in a second
_FEWEST, _ENOUGH = 6, 25  # spikes: for any estimate, and for one at full size to be worth trying
_LOWEST = 1.5  # the barrier of the smallest copy
_WORTH_SPLITTING = 7.0  # below this barrier, waiting for spikes gives a first estimate sooner
_LAUNCHES = 128

Measured = tuple[FiringTime, Prediction | None]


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


def extrapolate(ratio: float, error: float, low: float, high: float) -> tuple[float, float]:
    """Carry simulation over theory, and its relative error, from a `low` barrier to a `high` one.

    Its logarithm is taken to fall as the root of the barrier. The error allows for its falling
    faster or not at all, and for errors that cancel at a low barrier. A benchmark tries it.
    """
    part, log = math.sqrt(low / high), math.log(ratio)
    return math.exp(part * log), math.hypot(error, (1 - part) * math.hypot(log / 2, 0.5 / low))


def measure(cell: Patch, threshold: float, theory: Prediction | None, effort: Effort) -> Measured:
    """Simulate the cell or, if the budget is too short, a copy with less area.

    Return that time, and the theory's for that area. If there are too few spikes, the last
    of the budget goes on a smaller copy.
    """
    if theory is None:
        return wait(cell, threshold, effort, None), None
    budget = effort.budget or math.inf
    first, second = (_affordable(cell, theory, effort, budget * part) for part in (0.75, 0.05))
    for copy, part in [(first, 1.0)] if first == second else [(first, 0.75), (second, 0.25)]:
        time = wait(copy, threshold, effort.part(part), there := theory.at(copy.area))
        if time.stderr <= time.mean / math.sqrt(_FEWEST - 0.5):
            break
    return time, there


def wait(cell: Patch, threshold: float, effort: Effort, theory: Prediction | None) -> FiringTime:
    """Find the mean time by splitting, or from as few trials as exponential waits need."""
    rtol, seed, step, budget, progress = effort
    options: Any = {"step": step, "progress": progress, "budget": budget}
    if theory is None or _split(cell, theory, effort) < math.inf:
        return mean_firing_time(cell, threshold, rtol, seed, **options)
    method = _method(cell, theory.barrier, step)[1]
    run = first_passage(cell, threshold, _trials(rtol), seed, method=method, **options)
    time, spikes = from_trials(run), int((~run.censored).sum())
    stderr = time.mean / math.sqrt(max(spikes, 1))
    return replace(time, stderr=stderr, converged=not run.censored.any(), _origin=run._origin)


def _trials(rtol: float) -> int:
    return max(_FEWEST, math.ceil(rtol**-2))


def _method(cell: Patch, barrier: float, step: float | None) -> tuple[float, str]:
    """Return the least cost and its method. With n open, Langevin's barrier B errs by B²/12n."""
    costs = _start.costs(cell, step)
    # For a pool or an instant gate the exact method takes steps too, and each is cheap but short.
    costs["exact"] += math.inf if step else costs["leap"] / 2 * _leap.is_stepped(cell)
    if not step and _langevin.open_channels(cell)[0] > max(_langevin.FEWEST, 2 * barrier * barrier):
        costs["langevin"] = _start.cost(cell, "langevin", None)
    return min((cost, method) for method, cost in costs.items())


def _split(cell: Patch, theory: Prediction, effort: Effort) -> float:
    """Return the work that splitting takes, or inf if direct trials take less."""
    barrier, path, trials = theory.barrier, theory.path, _trials(effort.rtol)
    climb = -np.interp(0.01 * barrier, np.maximum.accumulate(path.action), path.t)
    work = max(700, 3 * trials) * barrier * climb * min(_start.costs(cell, effort.step).values())
    direct = trials * theory.mean * _method(cell, barrier, effort.step)[0]
    return work if barrier > _WORTH_SPLITTING and work < direct else math.inf


def _affordable(cell: Patch, theory: Prediction, effort: Effort, seconds: float) -> Patch:
    """Return the largest copy that there is time for, with its dearest channels a whole number."""
    chief, trials = max(theory.shares.values()), _trials(effort.rtol)
    payers = [(s, cell.channel(c).density) for c, s in theory.shares.items() if s > 0.05 * chief]
    density = max(payers, key=lambda payer: payer[0] / payer[1])[1]
    least = max(cell.area * _LOWEST / theory.barrier, _FEWEST / max(payers)[1], 1 / density)
    copy, area, spikes = cell, cell.area, min(_ENOUGH, trials)
    while area > least:
        there = theory.at(copy.area)
        direct = spikes * there.mean * _method(copy, there.barrier, effort.step)[0]
        if min(direct, _split(copy, there, effort)) <= seconds * _SPEED:
            break
        area, spikes = max(0.9 * area, least), trials
        copy = shrunk(cell, round(density * area) / density)
    return copy


def shrunk(cell: Patch, area: float) -> Patch:
    """Return a smaller copy, in which a type with less than one channel left has no noise."""
    kept = [c if c.density * area >= 1 else c.replace(noisy=False) for c in cell.channels]
    return cell.replace(area=area, channels=kept)


def may_burst(cell: Patch, theory: Prediction) -> bool:
    """Say whether one over the wait may fail to be the rate of spikes."""
    warned = theory._doubts.bursts(theory.area)
    return theory.kind != "threshold" and (warned or theory.mean < 10 * _memory(cell))


def _memory(cell: Patch) -> float:
    """Return the ms of silence after which a neuron is taken to be at rest again."""
    return float(f"{-5 / cell._rest.eigenvalues[-1].real:.2g}")


def trains(cell: Patch, theory: Prediction, effort: Effort) -> Array:
    """Follow escapes from the end of the likeliest path, until most are over or time is short.

    Return a row for each that fires: its spikes, its ms until rest, and whether it got there.
    """
    path, quiet, budget = theory.path, _memory(cell), effort.budget or math.inf
    (cost, method), rows = _method(cell, theory.barrier, effort.step), np.empty((0, 3))
    longest = max(round(min(budget, 20) * _SPEED / (_LAUNCHES * cost * quiet)), 4)
    start = simulate(cell, 1e-9, 1e-9, method="deterministic", threshold=theory.threshold)
    # Rounded, since the last digits may differ from one CPU to another.
    ends = [np.maximum(path.occupancy[name][-1], 0).round(4) for name in cell.counts]
    pools = [float(f"{c[-1]:.3g}") for c in path.concentration.values()]
    x = np.concatenate([*(end / (end.sum() or 1) for end in ends), pools])
    _start.place(start._end.walker, cell, round(path.v[-1], 2), x)
    deadline = monotonic() + budget
    for length in quiet * np.unique(np.minimum([4, 16, 64, 256], longest)):
        run = respond(
            cell, length, None, _LAUNCHES, theory.threshold, effort.seed, method, start=start,
            step=effort.step, progress=effort.progress,
            budget=effort.budget and max(deadline - monotonic(), 1e-3),
        )  # fmt: skip
        found = [_train(spikes, length, quiet) for spikes in run.spikes if len(spikes)]
        rows = np.array(found) if len(found) >= _FEWEST else rows
        if not len(rows) or rows[:, 2].mean() >= 0.9:
            break
    return rows


def _train(spikes: Array, end: float, quiet: float) -> tuple[int, float, bool]:
    silent = np.diff(spikes, append=end) > quiet
    last = int(silent.argmax()) if silent.any() else len(spikes) - 1
    return last + 1, min(spikes[last] + quiet, end) - spikes[0], bool(silent.any())
