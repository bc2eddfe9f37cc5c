"""The time step of each method: its default, and when to doubt one that the user gave.

Each default is the shortest of several limits. A limit is written as a rate, over the largest
product of that rate and the step that benchmarks/patch_leap.py or patch_langevin.py found harmless.
"""

import functools
import math

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._rounding import significant
from mlnoise._core._types import Array
from mlnoise.patch import _fixed_points, _rest
from mlnoise.patch._kinetics import NONE, Kinetics
from mlnoise.patch._patch import Patch, equations_of, kinetics_of
from mlnoise.patch._simulation._stimulus import Stimulus
from mlnoise.patch._well import well_of

FEWEST = 10.0  # open channels, for the Langevin equation to hold
_FINER = 4  # how many times shorter than a leap the exact method steps what has no noise
_KICK = 4.0  # mV in a step; the channels see the voltage only once in each
_INSTANT_KICK = 1.0  # the same, if a gate is instant
_DECAY = 0.3  # of the membrane's time constant, in a step
_TURN = 0.03  # radians of ringing, in a step


def is_stepped(cell: Patch) -> bool:
    """Say whether anything but the voltage moves between jumps, so that "exact" needs steps."""
    return _has_noiseless_parts(cell) or bool(cell.backgrounds)


def _has_noiseless_parts(cell: Patch) -> bool:
    kinetics = kinetics_of(cell)
    return kinetics.has_factors or not (kinetics.noisy | kinetics.is_background).all()


def chosen(
    cell: Patch, method: str, given: float | None, stimulus: Stimulus, v_start: float | None
) -> float | None:
    """Return the step for a run, if its method takes one. `v_start` is None if a run goes on."""
    if method == "deterministic" or (method == "exact" and not is_stepped(cell)):
        if given is not None:
            raise ValueError(f"step={given} is for method='leap'; leave it out for {method=}.")
        return None
    longest = _driven(cell, stimulus, v_start)
    if given is None:
        finer = method == "exact" and _has_noiseless_parts(cell)
        step = min(default(cell, method), longest) / (_FINER if finer else 1)
    else:
        step = _checks.positive("step", given)
        if step > 3 * longest:
            _checks.warn(
                f"step={step:g} is too long for this stimulus or start, which moves the voltage "
                f"faster than the channels can then follow; pass step={longest:g} or less."
            )
    if method == "langevin":
        _warn_if_langevin_fails(cell, step)
    return step


def default(cell: Patch, method: str) -> float:
    """Return the step, in ms, that suits a patch with no stimulus."""
    rule = for_langevin if method == "langevin" else for_leaps
    return rule(cell, _rest.baseline(cell).v)


@functools.lru_cache(maxsize=16)
def for_leaps(cell: Patch, v_start: float, ignored: tuple[str, ...] = ()) -> float:
    """Return a step, in ms, that is short beside each rate that shapes a spike's onset.

    The rates of the `ignored` types are left out.
    """
    equations = equations_of(cell)
    kinetics = equations.kinetics
    v = _upstroke(kinetics, v_start, 64)
    rates = kinetics.rates(v)
    of_types = [x for name, x in limits_by_type(cell, v_start).items() if name not in ignored]
    # How fast one open channel changes the rates, through the voltage.
    push = (kinetics.noisy * np.abs(kinetics.currents(v_start)) / equations.totals).max() / cell.c_m
    steepness = np.abs(kinetics.rates(v_start, 1)).sum() / (rates[0].sum() + 1e-300)
    return _within(
        *of_types,
        push * steepness / 0.06,
        _ringing(cell, v_start) / _TURN,
        _membrane_rate(cell, v) / _DECAY,
    )


def limits_by_type(cell: Patch, v_start: float) -> dict[str, float]:
    """Return the limit that each type's own rates set on a leap."""
    kinetics = kinetics_of(cell)
    v = _upstroke(kinetics, v_start, 64)
    leaving = -np.diagonal(kinetics.generator(kinetics.rates(v)), axis1=1, axis2=2)
    # The end of an opening, at the start. Exact chances, as for `_pools`, need a shorter step.
    opened = kinetics.conductance * kinetics.noisy > 0
    closing = kinetics.by_type(leaving[0] * (1 + 2 * kinetics.pooled) * opened)
    # The jumps of one channel, in the steady state of any voltage on the way.
    fluxes = kinetics.by_type(kinetics.steady_state(v) * leaving)
    return {
        name: max(closing[name].max() / 0.9, flux.sum(axis=1).max() / 0.27)
        for name, flux in fluxes.items()
    }


@functools.lru_cache(maxsize=16)
def for_langevin(cell: Patch, v_start: float) -> float:
    """Return a step, in ms, that is short beside the rates at which voltage and channels interact.

    A fast gate shortens it only as the root of its rate.
    """
    kinetics = kinetics_of(cell)
    v = _upstroke(kinetics, v_start, 32)
    generators = kinetics.generator(kinetics.rates(v))

    # Roughly the states that a spike meets: those from 1 µs to 1 s after a jump to each voltage.
    start = kinetics.steady_state(v_start)
    identity = np.eye(kinetics.size)
    times = np.geomspace(1e-3, 1e3, 13)
    x = np.array([start @ np.linalg.inv(identity - time * generators) for time in times])
    # The loop from the voltage to each type's fractions and back, per ms².
    stirring = (x[..., None, :] @ kinetics.generator(kinetics.rates(v, 1)))[..., 0, :]
    loops = kinetics.by_channel(stirring * kinetics.currents(v) / cell.c_m)
    feedback = np.abs([loop.sum(axis=-1) for loop in loops.values()]).sum(axis=0).max()

    closing = -generators[0].diagonal()[kinetics.conductance > 0].min(initial=0)
    return _within(
        feedback**0.5 / 0.5,  # the trapezoidal rule is unstable if that product passes about 2
        (closing * _membrane_rate(cell, v[:1])) ** 0.5 / 0.3,
        _membrane_rate(cell, v) / _DECAY,
        _ringing(cell, v_start) / _TURN,
        1.0,
    )


@functools.lru_cache(maxsize=16)
def open_channels(cell: Patch) -> tuple[float, str]:
    """Return how many open channels make the noise at the start, and the type that has too few.

    A type with n open and a share s of the voltage's variance adds about s²/n to its kurtosis.
    The number is one over the sum of those. With no stable rest, shares are of the current's.
    """
    equations = equations_of(cell)
    kinetics = equations.kinetics
    v, at_rest = _rest.baseline(cell)

    def by_type(values: Array) -> Array:
        return np.asarray(np.bincount(kinetics.owner, values)[: len(kinetics.types)], float)

    counts = kinetics.noisy * equations.counts * kinetics.steady_state(v)
    opened = by_type(counts * (kinetics.conductance > 0))
    if at_rest:
        variances = well_of(cell).variances()
    else:
        variances = by_type(counts * (kinetics.currents(v) / equations.totals) ** 2)
    if not opened.any() or not variances.sum() > 0:
        return math.inf, ""
    kurtosis = (variances / variances.sum()) ** 2 / np.where(opened > 0, opened, math.inf)
    return float(1 / kurtosis.sum()), kinetics.names[kurtosis.argmax()]


def _warn_if_langevin_fails(cell: Patch, step: float) -> None:
    """Warn if the Langevin equation does not hold, or if `step` may not follow it."""
    count, name = open_channels(cell)
    if count < FEWEST:
        _checks.warn(
            f"method='langevin' needs about {FEWEST:g} open channels of the types that make the "
            f"noise. At the start, {_rest.baseline(cell).v:.0f} mV, there are in effect "
            f"{count:.2g}: {name!r} has too few. Firing rates may be far off; use 'leap' or "
            "'exact'."
        )
    usual = default(cell, "langevin")
    if step > 4 * usual:
        _checks.warn(
            f"step={step:g} is too long for this neuron, whose fastest channels may then ring or "
            f"fire it falsely; pass step={usual:g}, or leave it out."
        )


def _driven(cell: Patch, stimulus: Stimulus, v_start: float | None) -> float:
    """Return the longest step for a stimulus, or for a start away from rest."""
    currents = stimulus.currents - stimulus.conductances * _rest.baseline(cell).v
    speed = np.ptp(np.append(currents, 0.0)) / cell.c_m
    if v_start is not None:
        speed = max(speed, abs(equations_of(cell).steady_speed(v_start)))
    decay = stimulus.conductances.max(initial=0) / cell.c_m
    instant = any(gate.instantaneous for channel in cell.channels for gate in channel.gates)
    return _within(speed / (_INSTANT_KICK if instant else _KICK), decay / _DECAY, 1e-300)


def _within(*limits: float) -> float:
    """Return the step that meets the fastest of some limits, to two digits."""
    return significant(1 / max(limits), 2)


def _upstroke(kinetics: Kinetics, v_start: float, count: int) -> Array:
    """Return voltages from the start up to the highest reversal potential."""
    top = np.clip(kinetics.channel_reversals.max(), v_start, kinetics.v_range[1])
    return np.linspace(v_start, top, count)


def _ringing(cell: Patch, v: float) -> float:
    """Return the fastest ringing, in radians per ms, of the fixed point that is held at `v`."""
    return float(np.abs(_fixed_points.classify(equations_of(cell), v).eigenvalues.imag).max())


def _membrane_rate(cell: Patch, v: Array) -> float:
    """Return the fastest that the voltage relaxes or runs away, with channels as at ``v[0]``.

    A type with instant gates may have its other gates all open, as after a hyperpolarisation.
    """
    equations = equations_of(cell)
    kinetics = equations.kinetics
    x = np.where(kinetics.factor_of == NONE, kinetics.steady_state(v[0]), kinetics.openness)
    return float(max(np.abs(equations.voltage_speed(v, x, 1)).max(), kinetics.decay.max()))
