"""Channels at fixed rates, moved over any time in one draw.

The chances are a matrix exponential, made in plain arithmetic from terms that are never negative.
So they are the same on every CPU, and stiff rates cost no digits.
"""

from typing import Any, NamedTuple

import numpy as np

from mlnoise._core._jit import formula, subroutine
from mlnoise._core._types import Array, Indices
from mlnoise._sampling._random import Word
from mlnoise.patch._kinetics import Kinetics
from mlnoise.patch._simulation._binomial import binomial
from mlnoise.patch._simulation._walker import COUNTS

CHANCES, _MOVED, _FREE, _POWER, _SPARE = range(5)  # the matrices of a `scratch`


class Chain(NamedTuple):
    """Some of a patch's channel types, as one scheme."""

    states: Indices  # the walker's columns
    noisy: Any
    source: Indices  # among `states`
    target: Indices


def chain_of(kinetics: Kinetics, chosen: Any) -> Chain:
    """Return the scheme of the states at which the mask `chosen` is true."""
    states = np.flatnonzero(chosen)
    transitions = chosen[kinetics.source]
    return Chain(
        states=COUNTS + states,
        noisy=kinetics.noisy[states],
        source=np.searchsorted(states, kinetics.source[transitions]),
        target=np.searchsorted(states, kinetics.target[transitions]),
    )


def scratch(states: int) -> Array:
    """Make room to work in, for a scheme of this many states."""
    return np.zeros((5, states, states))


@formula
def prepare(chain: Chain, rates: Array, wait: float, scratch: Array, tolerance: float) -> None:
    """Set the `CHANCES` to those of one wait, in the form that `move` takes."""
    chances = scratch[CHANCES]
    for i in range(len(chances)):
        for j in range(len(chances)):
            chances[i, j] = 1.0 * (i == j)
    evolve(chain.source, chain.target, rates, wait, scratch, tolerance)
    condition(chances)


@formula
def move_walker(chain: Chain, scratch: Array, real: Array, random: Word) -> float:
    """`move` a walker's channels in the states of `chain`."""
    counts = scratch[_FREE, 0]
    for i in range(len(counts)):
        counts[i] = real[chain.states[i]]
    jumped = move(chain.noisy, scratch, counts, random)
    for i in range(len(counts)):
        real[chain.states[i]] = counts[i]
    return jumped


@subroutine
def evolve(
    sources: Indices, targets: Indices, rates: Array, wait: float, scratch: Array, tolerance: float
) -> None:
    """Multiply the `CHANCES` by exp(Q wait): a series in Q + λ, which is then squared."""
    shifted = scratch[_FREE]  # Q + λ, where λ is the fastest rate of leaving, has no negative entry
    power = scratch[_POWER]
    spare = scratch[_SPARE]
    states = scratch.shape[1]
    for i in range(states):
        for j in range(states):
            shifted[i, j] = 0.0
            power[i, j] = 1.0 * (i == j)
    fastest = 0.0
    for j in range(len(rates)):
        source = sources[j]
        shifted[source, targets[j]] += rates[j]
        shifted[source, source] -= rates[j]
        fastest = max(fastest, -shifted[source, source])
    for i in range(states):
        shifted[i, i] += fastest

    squarings = 0
    while fastest * wait > 0.5:
        wait /= 2
        squarings += 1
    terms = 0
    error = fastest * wait
    while error > tolerance:
        terms += 1
        error *= fastest * wait / (terms + 1)
    for term in range(terms, 0, -1):  # Horner's rule
        _product(shifted, power, wait / term, 1.0, spare)
        power, spare = spare, power
    for _ in range(squarings):
        _normalise(power, power)  # this is the factor exp(-λ wait)
        _product(power, power, 1.0, 0.0, spare)
        power, spare = spare, power
    _product(scratch[CHANCES], power, 1.0, 0.0, spare)
    _normalise(spare, scratch[CHANCES])


@subroutine
def _product(left: Array, right: Array, scale: float, diagonal: float, out: Array) -> None:
    """Set `out` to ``scale * left @ right``, with `diagonal` added along its diagonal."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = diagonal * (i == j)
        for middle in range(len(out)):
            factor = scale * left[i, middle]
            if factor:
                for j in range(len(out)):
                    out[i, j] += factor * right[middle, j]


@subroutine
def _normalise(matrix: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(out)):
            total += matrix[i, j]
        for j in range(len(out)):
            out[i, j] = matrix[i, j] / total


@subroutine
def condition(chances: Array) -> None:
    """Make each chance conditional on missing those before it, going round from the diagonal."""
    for i in range(len(chances)):
        remaining = 0.0
        for j in range(i - 1, i - 1 - len(chances), -1):
            remaining += chances[i, j]
            chances[i, j] /= max(remaining, 1e-300)


@subroutine
def move(noisy: Array, scratch: Array, counts: Array, random: Word) -> float:
    """Share each state's channels among all, by binomial draws or means. Say how many jumped."""
    chances = scratch[CHANCES]
    moved = scratch[_MOVED, 0]
    jumped = 0.0
    for i in range(len(counts)):
        left = counts[i]
        own = i - len(counts)  # negative indices go round from the diagonal, as in `condition`
        for j in range(own, i):
            if left == 0:
                break
            drawn = left * chances[i, j]
            if noisy[i]:
                drawn, random = binomial(left, chances[i, j], random)
                jumped += drawn * (j > own)
            left -= drawn
            moved[j] += drawn
    for i in range(len(counts)):
        counts[i] = moved[i]
        moved[i] = 0.0
    return jumped
