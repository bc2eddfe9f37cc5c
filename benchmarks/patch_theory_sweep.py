"""Whether `patch.predict` converges for random neurons, and whether its path is the cheapest.

    python benchmarks/patch_theory_sweep.py [first seed] [neurons]

To look for a cheaper path, each channel type that pays under 80% is in turn made much the noisiest,
which draws the escape onto that type's own route. The route is then followed as the other types
get their noise back. It takes about 4 s a neuron.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
from patch_theory_neurons import random_neuron

from mlnoise import patch
from mlnoise.patch._theory._family import FREE, Family, adapted, settle
from mlnoise.patch._theory._hamiltonian import Hamiltonian
from mlnoise.patch._theory._orbit import Failed

QUIET = 30.0  # the other types start with this many times the channels


def rival(cell: patch.Patch, threshold: float, noisy: str) -> float:
    """Return the action at the end of one type's route, or NaN if the route gives out."""

    def hamiltonian(part: float) -> Hamiltonian:
        more = {c: 1 if c.name == noisy else QUIET**part for c in cell.channels}
        channels = [c.replace(density=c.density * factor) for c, factor in more.items()]
        return Hamiltonian(cell.replace(channels=channels), jumps=True)

    goal = threshold - cell.rest
    try:
        orbit = next(o for o in Family(hamiltonian(1)) if o.rise > goal or o.steepness < FREE)
        rise = goal if orbit.rise > goal else None
        orbit = settle(orbit, rise)
    except Failed:
        return np.nan
    part, step = 1.0, 0.25
    while part > 0 and step > min(0.01, part / 2):
        step = min(step, part)
        # If one type pays for everything, the momenta are in proportion to its density.
        factor = QUIET ** (-step * (1 - orbit.costs[list(cell.counts).index(noisy)] / orbit.action))
        y = orbit.y * np.repeat([1, factor], orbit.hamiltonian.size)
        try:
            guess = orbit.replace(y=y, pull=factor * orbit.pull)
            orbit = adapted(guess, hamiltonian(part - step), rise)
            part, step = part - step, 1.4 * step
        except Failed:
            step /= 3
    reaches = rise is None or orbit.rise >= goal - 1e-6
    return orbit.action if part <= 0 and reaches else np.nan


def main(first: int = 1000, neurons: int = 20) -> None:
    warnings.simplefilter("ignore")  # caveats, and the tiny channels of the quietened types
    outcomes, routes, rows = Counter(), Counter(), []
    for seed in range(first, first + neurons):
        name, cell, threshold = random_neuron(seed)
        start = time.process_time()
        try:
            p = patch.predict(cell, threshold)
        except (patch.NoAnswer, patch.NotConverged) as error:
            outcomes[type(error).__name__] += 1
            print(seed, name, error, flush=True)
            continue
        seconds = time.process_time() - start
        outcomes[p.kind] += 1
        rows.append((seconds, p.barrier_error / p.barrier, p.prefactor_error / p.prefactor))
        names = [name for name, share in p.shares.items() if share < 0.8 and p.kind != "cycle"]
        excess = [rival(cell, threshold, c) * cell.area / p.barrier - 1 for c in names]
        for e in excess:
            verdict = "the same" if abs(e) < 2e-3 else "dearer" if e > 0 else "CHEAPER"
            routes["gave out" if np.isnan(e) else verdict] += 1
        print(seed, name, p.kind, f"{seconds:.1f} s; other routes", np.round(excess, 4), flush=True)
    print("outcomes:", dict(outcomes), "\nother routes:", dict(routes))
    labels = "CPU seconds", "error in the barrier", "error in the prefactor"
    for label, column in zip(labels, np.transpose(rows), strict=True):
        print(f"{label}: median {np.median(column):.2g}, largest {column.max():.2g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
