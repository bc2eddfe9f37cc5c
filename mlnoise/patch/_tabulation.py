"""From a user's function to its table, or to an error that says what is wrong with it."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._types import Array
from mlnoise.patch import _surface, _table
from mlnoise.patch._rate import ROUNDING, Rate, agree, evaluate, reads_pool
from mlnoise.patch._surface import HIGHEST, LEVEL_STEP, LEVELS, TRACE, USUAL, V_STEP, Surface
from mlnoise.patch._table import NEGLIGIBLE, Table

USUAL_REST = -65.0  # mV; of many faulty voltages, a message quotes the nearest to this
_COARSE = 5e-3  # a surface's relative error that the user should hear of


def tabulate(
    rate: Rate, v_range: tuple[float, float], label: str, as_surface: bool = False
) -> Table:
    """Return the table of a rate, which may yet be negative. A table is not made twice.

    It is a `Surface` if the rate reads a pool, or if one is asked for. `label` begins messages.
    """
    if (as_surface or reads_pool(rate)) and not isinstance(rate, Surface):
        return _new_surface(rate, v_range, label)
    if not isinstance(rate, Table):
        return _new_table(rate, v_range, label)
    if rate.v_range[0] <= v_range[0] and v_range[1] <= rate.v_range[1]:
        return rate.within(v_range)
    if not (rate.function and rate.intact):
        raise ValueError(f"{label} {rate.lost}")
    return _new_table(rate.function, v_range, label)


def non_negative(table: Table, label: str) -> Table:
    """Return `table` with its rounding errors below zero removed, if it has nothing worse."""
    if table.values.min() >= 0:
        return table
    valid = table.values > -ROUNDING
    if not valid.all():
        raise _invalid(table.values, table.v, valid, label, _hint_of_volts(table.function or 0.0))
    return replace(table, values=np.maximum(table.values, 0.0))


def _new_table(rate: Rate, v_range: tuple[float, float], label: str) -> Table:
    v = _table.fine_grid(v_range)
    hint = _hint_of_volts(rate)
    with np.errstate(all="ignore"):
        try:
            values = evaluate(rate, v)
        except Exception as error:
            raise ValueError(f"{label} {_failure(rate, v, error)} {hint}".strip()) from error
        if not np.isfinite(values).all():
            raise _invalid(values, v, np.isfinite(values), label, hint)
        table = Table.of(rate, v_range, values)
        _require_pointwise(rate, table, label)
    if hint and values.min() > -ROUNDING:
        _checks.warn(f"{label} is probably in the wrong units. {hint}", UserWarning)
    return table


def _require_pointwise(rate: Rate, table: Table, label: str) -> None:
    """Refuse a function whose value at one voltage depends on the others in its array."""
    v, together = table.probes
    alone = np.concatenate([evaluate(rate, one[None]) for one in v])
    if not agree(alone, together):
        worst = np.argmax(np.abs(alone - together) / (np.abs(alone) + NEGLIGIBLE))
        raise ValueError(
            f"{label} is {alone[worst]:.4g} at {v[worst]:.1f} mV alone, but "
            f"{together[worst]:.4g} among other voltages. Each rate must depend on its own "
            "voltage only: look for a sum, a mean, a maximum or a random number."
        )


def _new_surface(rate: Rate, v_range: tuple[float, float], label: str) -> Surface:
    values = _finite_values(rate, *_surface.grid(v_range), label)
    surface = Surface.of(rate, v_range, values)
    if values.min() > -ROUNDING:  # otherwise it is yet to be clipped or refused
        _warn_if_coarse(rate, surface, label)
    return surface


def _finite_values(rate: Rate, v: Array, level: Array, label: str) -> Array:
    c = np.maximum(USUAL * np.exp(level) - TRACE, TRACE / 100)  # never 0, which it may divide by
    try:
        with np.errstate(all="ignore"):
            values = evaluate(rate, v, c)
    except Exception as error:
        raise ValueError(f"{label} failed ({error!r}); pass a function of (v, c).") from error
    faults = np.flatnonzero(~np.isfinite(values))[:999]
    if len(faults):
        i = faults[np.abs(level[faults]).argmin()]  # the nearest to a usual concentration
        raise ValueError(
            f"{label} is {values[i]} at {v[i]:.1f} mV and {c[i]:.3g} mM, but must be finite up "
            f"to {HIGHEST:g} mM. Correct it, or cap the concentration with np.minimum."
        )
    return values


def _warn_if_coarse(rate: Rate, surface: Surface, label: str) -> None:
    """Check a surface half way between its knots, from a hundred times `TRACE` up."""
    v, level = _surface.grid(surface.v_range)
    inside = (v < v[-1]) & (level > LEVELS[2 * _surface.PER_DECADE]) & (level < LEVELS[-1])
    v = v[inside] + V_STEP / 2
    level = level[inside] + LEVEL_STEP / 2
    c = USUAL * np.exp(level) - TRACE
    true = _finite_values(rate, v, level, label)
    interpolated = replace(surface, values=abs(surface.values)).midway()[inside]
    with np.errstate(all="ignore"):
        unresolved = rate.unresolved(v, c) if hasattr(rate, "unresolved") else 0.0
    errors = abs(interpolated - true) / (abs(true) + 1e-6 + unresolved)
    worst = errors.argmax()
    if errors[worst] > _COARSE:
        _checks.warn(
            f"{label} is tabulated only to {errors[worst]:.1%} near {v[worst]:.0f} mV and "
            f"{c[worst]:.3g} mM. If it has a kink or a jump there, and the neuron goes there, "
            "smooth it.",
            UserWarning,
        )


def _invalid(values: Array, v: Array, valid: Any, label: str, hint: str) -> ValueError:
    worst = np.flatnonzero(~valid)[np.abs(v[~valid] - USUAL_REST).argmin()]
    cure = hint or (
        "Correct its formula or, if the neuron never goes there, give the channel a v_range that "
        "leaves that voltage out."
    )
    return ValueError(
        f"{label} is {values[worst]:.3g} per ms at {v[worst]:.1f} mV, but a rate must be finite "
        f"and not negative. {cure}"
    )


def _failure(rate: Rate, v: Array, error: Exception) -> str:
    """Say where a function that raised `error` does work, if anywhere."""
    tried = np.arange(math.ceil(v[0]), v[-1]) + 1e-9  # off the round voltages of a 0/0
    working: list[list[float]] = [[]]  # unbroken runs of voltages
    for one in tried:
        try:
            evaluate(rate, np.array([one]))
            working[-1].append(one)
        except Exception:
            working.append([])
    longest = max(working, key=len)
    if not 2 < len(longest) < len(tried):
        return (
            f"failed between {v[0]:.0f} and {v[-1]:.0f} mV ({error!r}); pass a function that takes "
            "an array of mV and returns one rate for each."
        )
    low, high = round(longest[0]), round(longest[-1])
    return (
        f"works from {low} to {high} mV, but fails beyond ({error!r}). If the neuron stays in that "
        f"range, give the channel v_range=({low}, {high})."
    )


def _hint_of_volts(rate: Rate) -> str:
    """Return a hint if a rate does in a twentieth of a mV what most do in fifty."""
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        values = evaluate(rate, np.array([-0.0853, -0.0553, -0.0253]))
        if values.min() > 0 and values.max() > 1.2 * values.min():
            return (
                "It changes steeply between v = -0.085 and -0.025, as if it took volts. A rate "
                "takes mV and is per ms: for f in volts and seconds, pass "
                "lambda v: f(v / 1000) / 1000."
            )
    return ""
