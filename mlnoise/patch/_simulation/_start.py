"""How a run begins, and by which method it goes on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._types import Array
from mlnoise._sampling._process import Walkers
from mlnoise._sampling._random import Word
from mlnoise.patch import _mean_field, _rest
from mlnoise.patch._kinetics import Kinetics
from mlnoise.patch._patch import Patch
from mlnoise.patch._simulation import _deterministic, _exact, _langevin, _leap, _membrane, _pools
from mlnoise.patch._simulation._stimulus import Stimulus

STOCHASTIC = "exact", "leap", "langevin"
_MARGIN = 1.0  # mV; the kernels need this much of the table on either side of the voltage
_HYSTERESIS = 10.0  # mV
_FINER = 4  # how many times shorter than a leap the exact method steps what has no noise
_EPOCHS = 2000.0  # the cost of renewing the exact method's bounds for 1 ms, in proposals


def voltage(cell: Patch, start: float | None = None) -> float:
    """Check a starting voltage. By default it is rest; once rest is lost, that at no current."""
    return _rest.start(cell).v if start is None else within_tables(cell, "start", start)


def within_tables(cell: Patch, name: str, value: float) -> float:
    """Check that a voltage lies inside the rate tables."""
    v, (low, high) = _checks.finite(name, value), cell._kinetics.v_range
    if not low + _MARGIN <= v <= high - _MARGIN:
        raise cell._kinetics.outside(f"{name}={value} is near or", v)
    return v


def reset(cell: Patch, threshold: float, given: float | None) -> float:
    """Return the voltage that must be regained between spikes."""
    if given is None:
        return threshold - min(abs(threshold - voltage(cell)) / 2, _HYSTERESIS)
    if not _checks.finite("reset", given) <= threshold:
        raise ValueError(f"reset={given} is above threshold={threshold}; pass a lower voltage.")
    return float(given)


def warn_if_missed(swings: Array, spikes: int, threshold: float) -> None:
    """Warn if the swings that fell short of the threshold are not rare beside the spikes."""
    missed, lowest = int(swings[_membrane.MISSED]), swings[_membrane.LOWEST]
    if missed > spikes / 4:
        _checks.warn(
            f"Besides {spikes:,} spike{'s' * (spikes != 1)}, the voltage rose and fell by over "
            f"{_membrane.SWING:g} mV on {missed:,} occasion{'s' * (missed != 1)} without reaching "
            f"threshold={threshold:g}. To count those too, pass a threshold below {lowest:.1f} mV."
        )


def create(cell: Patch, v: float, initial: bool = False) -> Walkers:
    """Return one walker at `v`, with the mean of `Kinetics.steady_state` in each state."""
    k = cell._kinetics
    walker = np.zeros(1, _membrane.walker_type(len(k.owner), _pools.room(k)))
    walker["armed"] = 1
    place(walker, cell, v, k.steady_state(v, initial))
    return walker


def place(walker: Walkers, cell: Patch, v: float, x: Array) -> None:
    """Move a lone walker to `v`, with the fractions and concentrations `x`."""
    k = cell._kinetics
    walker["v"], held = v, _pools.held(k, v, x)
    walker["held"][0, : len(held)] = _membrane.portable(held)
    walker["counts"] = cell._counts * np.where(k.noisy, x, _membrane.portable(x))


def noisy_slices(cell: Patch) -> list[slice]:
    """Return the states of each channel type that has noise."""
    k = cell._kinetics
    return [part for part in k.slices if k.noisy[part.start]]


def deal_channels(walker: Any, slices: list[slice], key: Word) -> None:
    """Draw one walker's channels at random, with its counts as their means."""
    random = np.random.default_rng([int(key), int(walker["stream"]), int(walker["draw"])])
    for part in slices:
        walker["counts"][part] = draw(random, walker["counts"][part])


def draw(random: np.random.Generator, means: Array, size: int | None = None) -> Any:
    """Share one type's channels among its states, which have these mean counts."""
    chances, count = _membrane.portable(np.maximum(means, 0)), round(means.sum())
    return random.multinomial(count, chances / chances.sum(), size) if count else 0


def round_channels(walker: Any, slices: list[slice]) -> None:
    """Make whole numbers of one walker's counts, which have their noise already."""
    for part in slices:
        if count := round(walker["counts"][part].sum()):
            sums = np.maximum(walker["counts"][part], 0).cumsum()
            walker["counts"][part] = np.diff((sums * (count / sums[-1])).round(), prepend=0)


def off_table_errors(k: Kinetics) -> tuple[str, ...]:
    """Return what to say if a pool leaves the tables, or the voltage does: down, and up."""
    ends = (k.outside("The voltage went near or", end) for end in k.v_range)
    return tuple(map(str, (k.off_pools("In this run,"), *ends)))


def require_on_tables(walkers: Walkers, errors: tuple[str, ...]) -> None:
    """Raise one of `off_table_errors` if a walker has left the tables."""
    if (reason := walkers["exit"].min()) < 0:
        raise ValueError(errors[reason])


def stepper(
    cell: Patch, method: str, step: float | None, stimulus: Stimulus, v: float | None
) -> tuple[Callable[..., int], Any, float | None]:
    """Return a method's `advance`, its tables, and its time step if it has one.

    `v` is the voltage of a fresh start, or None if a run goes on.
    """
    stepless = method == "deterministic" or (method == "exact" and not _leap.is_stepped(cell))
    if step is not None and stepless:
        raise ValueError(f"step={step} is for method='leap'; leave it out for method={method!r}.")
    if method == "deterministic":
        return _deterministic.advance, cell, None
    if stepless:
        return _exact.advance, _exact.tables(cell, voltage(cell), None), None
    longest = _driven_step(cell, stimulus, v)
    if step is None:
        step = min(_step(cell, method, None), longest) / (_FINER if method == "exact" else 1)
    elif (step := _step(cell, method, step)) > 3 * longest:
        _checks.warn(
            f"step={step:g} is too long for this stimulus or start, which moves the voltage faster "
            f"than the channels can then follow; pass step={longest:g} or less."
        )
    if method == "langevin":
        _langevin.warn_if_doubtful(cell, step, _step(cell, method, None))
        return _langevin.advance, _langevin.tables(cell._kinetics, step), step
    if method == "exact" and (cell._kinetics.noisy & ~cell._kinetics.pooled).any():
        return _exact.advance, _exact.tables(cell, voltage(cell), step), step
    return _leap.advance, _leap.tables(cell, step), step


def _driven_step(cell: Patch, stimulus: Stimulus, v: float | None) -> float:
    """Return the longest step for a stimulus, or for a start from the voltage `v`."""
    currents = stimulus.currents - stimulus.conductances * _rest.baseline(cell).v
    drive = np.ptp(np.append(currents, 0.0)) / cell.c_m
    drive = max(drive, 0.0 if v is None else abs(_mean_field.steady_speed(cell, v)))
    return _leap.driven_step(cell, drive, stimulus.conductances.max(initial=0) / cell.c_m)


def costs(cell: Patch, step: float | None) -> dict[str, float]:
    """Return the `cost` of each method that may be chosen unasked."""
    return {method: cost(cell, method, step) for method in ("exact", "leap")}


def cost(cell: Patch, method: str, step: float | None) -> float:
    """Return the work of a method for 1 ms at rest, in proposals of the exact one."""
    if method == "exact":
        return _exact.jump_rate(cell, voltage(cell)) + _EPOCHS
    each = (_langevin if method == "langevin" else _leap).COST
    return float(each * len(cell._kinetics.owner) / _step(cell, method, step))


def _step(cell: Patch, method: str, step: float | None) -> float:
    if step is None:
        default = _langevin.default_step if method == "langevin" else _leap.default_step
        return default(cell, voltage(cell))
    return _checks.positive("step", step)
