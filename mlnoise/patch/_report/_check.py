"""A report's simulation: how far out the theory is, and how many spikes an escape brings."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mlnoise._core import _checks
from mlnoise._core._messages import Argument, Message
from mlnoise._sampling._estimate import FiringTime, from_trials
from mlnoise._sampling._firing import NO_ROUTE
from mlnoise._sampling._runner import EXPIRED
from mlnoise.patch._firing import mean_firing_time
from mlnoise.patch._patch import Patch
from mlnoise.patch._report import _bursts, _effort
from mlnoise.patch._report._effort import FEWEST, Effort  # pickles look for it here
from mlnoise.patch._report._shortcut import Shortcut, shortcut
from mlnoise.patch._simulation._passage import first_passage
from mlnoise.patch._theory import Prediction

_ON_BURSTS = 0.3  # of the budget, if they are suspected
_USELESS = 0.9  # a relative error that gives no estimate
_OF_BUDGET = {
    EXPIRED: "This run's share of the {budget} ran out, so its error is larger than planned.",
    NO_ROUTE: "This run's share of the {budget} was too short for splitting, so it only waited.",
}


class Waited(NamedTuple):
    """A simulated time to fire, and its caveats as messages."""

    time: FiringTime
    caveats: list[str]


@dataclass(frozen=True)
class Check:
    """What the simulation found.

    Attributes
    ----------
    waited
        The time to fire, of the cell or of a smaller copy.
    theory, there
        The predictions, if any, for the cell and for what was simulated.
    bursty, trains
        Whether bursts were suspected, and those that could be followed.
    shortcut
        The longer steps that the wait took, if it did.
    """

    waited: Waited
    theory: Prediction | None
    there: Prediction | None
    bursty: bool = False
    trains: _bursts.Trains | None = None
    shortcut: Shortcut | None = None

    @property
    def error(self) -> float:
        """The relative error of the simulated time."""
        return self.waited.time.stderr / self.waited.time.mean

    @property
    def estimated(self) -> bool:
        """Whether there were spikes enough for any estimate."""
        return self.error < _USELESS

    @property
    def on_copy(self) -> bool:
        """Whether a smaller copy was simulated."""
        return bool(self.theory and self.there and self.there.area < self.theory.area)

    def at_full_size(self) -> tuple[float, float] | None:
        """Return the true mean time over the theory's, and the relative error of that, if known."""
        if not (self.estimated and self.theory and self.there):
            return None
        measured = self.waited.time.mean / self.there.mean
        error = math.hypot(self.error, self.shortcut.bias if self.shortcut else 0.0)
        return extrapolate(measured, error, self.there.barrier, self.theory.barrier)


def extrapolate(ratio: float, error: float, low: float, high: float) -> tuple[float, float]:
    """Carry simulation over theory, and its relative error, from a `low` barrier to a `high` one.

    Its logarithm is taken to fall as the root of the barrier. The error allows for its falling
    faster or not at all, and for errors that cancel at a low barrier. A benchmark tries it.
    """
    kept = math.sqrt(low / high)
    log_ratio = math.log(ratio)
    of_reach = (1 - kept) * math.hypot(log_ratio / 2, 0.5 / low)
    return math.exp(kept * log_ratio), math.hypot(error, of_reach)


def check(cell: Patch, threshold: float, theory: Prediction | None, effort: Effort) -> Check:
    """Simulate the cell or, if the budget is too short, a copy with less area or longer steps."""
    if theory is None:
        return Check(wait(cell, threshold, effort, None), None, None)
    bursty = _bursts.may_burst(cell, theory)
    for_waits = effort.part(1 - _ON_BURSTS) if bursty else effort
    stuck = effort.budget and not effort.step and not _effort.within_reach(cell, theory, for_waits)
    faster = shortcut(cell, theory, for_waits) if stuck else None
    if faster:
        for_waits = for_waits._replace(step=faster.step)
    waited, there = _wait_on_copies(faster.cell if faster else cell, threshold, theory, for_waits)
    found = Check(waited, theory, there, bursty, shortcut=faster)
    if bursty and found.estimated:
        return replace(found, trains=_bursts.follow(cell, theory, effort.part(_ON_BURSTS)))
    return found


def _wait_on_copies(
    cell: Patch, threshold: float, theory: Prediction, effort: Effort
) -> tuple[Waited, Prediction]:
    """If the largest copy gives too few spikes, spend the last of the budget on a smaller one."""
    largest = _effort.affordable(cell, theory, effort, 0.75 * effort.seconds)
    safest = _effort.affordable(cell, theory, effort, 0.05 * effort.seconds)
    plan = [(largest, 1.0)] if largest == safest else [(largest, 0.75), (safest, 0.25)]
    for copy, share in plan:
        there = theory.at(copy.area)
        waited = wait(copy, threshold, effort.part(share), there)
        if waited.time.stderr <= waited.time.mean / math.sqrt(FEWEST - 0.5):
            break
    return waited, there


def _without_share(caveat: str) -> str:
    """Reword a caveat that quotes the budget: it knew only a share of the user's."""
    if not (isinstance(caveat, Message) and caveat.kind in _OF_BUDGET):
        return caveat
    return Message(_OF_BUDGET[caveat.kind], kind=caveat.kind, budget=Argument("budget"))


def wait(cell: Patch, threshold: float, effort: Effort, theory: Prediction | None) -> Waited:
    """Find the mean time by splitting, or from as few trials as exponential waits need."""
    options: Any = {"step": effort.step, "progress": effort.progress, "budget": effort.budget}
    if theory is None or _effort.splitting_work(cell, theory, effort) < math.inf:
        with _checks.collecting() as caveats:
            time = mean_firing_time(cell, threshold, effort.rtol, effort.seed, **options)
        return Waited(time, [_without_share(caveat) for caveat in caveats])
    _, method = _effort.cheapest_method(cell, theory.barrier, effort.step)
    run = first_passage(cell, threshold, effort.trials, effort.seed, method=method, **options)
    time = from_trials(run)
    spikes = int((~run.censored).sum())
    stderr = time.mean / math.sqrt(max(spikes, 1))
    return Waited(replace(time, stderr=stderr, converged=not run.censored.any()), [])
