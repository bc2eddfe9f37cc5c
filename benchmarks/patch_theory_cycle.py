"""`patch.predict` against simulation where escape is over an unstable cycle, and on bursts.

python benchmarks/patch_theory_cycle.py [neuron ... | bursts]

Each neuron has the area that makes its barrier 10. The simulation splits the Langevin equation.
It all takes about five minutes. Theory over simulation, with standard errors of 0.04 to 0.10:

    Hodgkin-Huxley   µA/cm²   6.3    7      7.5    8      8.5    9      9.4
                     ratio    0.91   0.98   1.08   1.24   1.11   1.06   1.19
    Morris-Lecar     µA/cm²   89     90.5   91.3   92     93     93.7
                     ratio    1.30   1.27   1.06   0.96   1.02   1.01
    Connor-Stevens, with 20 mS/cm² of A current, at 0.2 µA/cm²: 0.91
    Rothman-Manis, at 105 pA: 0.67

The form of the prefactor was chosen with simulations of Hodgkin-Huxley in view, and the other three
were simulated afterwards. Closer to the Hopf point, simulation needs too short a step; the tests
check the action's limit there. A neuron's first call near that point solves two other currents,
which later calls share.

`bursts` gives the share of spikes that another follows, at barriers of 5, 10, 30 and 100. The
caveat's two limits were set from this table. The share was 0.13 to 0.61 where there is a caveat,
and at most 0.17 where there is none.
"""

import sys
import time
import warnings

import numpy as np
from patch_theory_neurons import connor_stevens, rothman_manis

from mlnoise import patch

BARRIER = 10.0
HH, HOPF = patch.hodgkin_huxley(1000.0), patch.morris_lecar("hopf", tau_ca=0.3)
# Each with its currents, and the simulation's step in ms at each. A step moves the Hopf point, so
# it must be short close to that.
NEURONS = {
    "Hodgkin-Huxley": (HH, dict.fromkeys((6.3, 7, 7.5, 8, 8.5), 0.025) | {9: 0.0125, 9.4: 0.0125}),
    "Morris-Lecar": (HOPF, dict.fromkeys((89, 90.5, 91.3, 92, 93, 93.7), 0.1)),
    "Connor-Stevens": (connor_stevens().with_channel("a", conductance=20.0), {0.2: 0.005}),
    "Rothman-Manis": (rothman_manis(), {105: None}),
}


def compare(cell: patch.Patch, step: float | None, seed: int) -> str:
    """Return one row of the table."""
    start = time.process_time()
    p = patch.predict(cell, -15.0)
    seconds, p = time.process_time() - start, p.at(round(BARRIER * p.area / p.barrier))
    s = patch.mean_firing_time(
        cell.replace(area=p.area), -15.0, 0.1, seed,
        method="splitting", simulator="langevin", step=step, workers=1, progress=False,
    )  # fmt: skip
    ratio = p.mean / s.mean
    return (
        f"I = {cell.i_app:<5g} {p.area:9,.0f} µm²  {p.kind} in {seconds:.1f} s  theory/simulation "
        f"{ratio:.2f} ± {ratio * s.stderr / s.mean:.2f}{'' if s.converged else ' (not converged)'}"
    )


def bursts() -> None:
    """Print how often a pulse's spike is followed by another; * marks a caveat about bursts."""
    for base, currents, (length, size), wait in (
        (HH, (0, 2, 4, 5, 5.5, 6, 6.2), (1, 15), 45),
        (HOPF, (80, 86, 88), (5, 100), 250),
    ):
        for cell in (base.replace(i_app=current) for current in currents):
            p, row = patch.predict(cell), []
            for q in (p.at(barrier * p.area / p.barrier) for barrier in (5, 10, 30, 100)):
                pulse, method = ([0, length], [size, 0]), "langevin" if q.area > 400 else "leap"
                trials = patch.respond(cell.replace(area=q.area), wait, pulse, 300, method=method)
                share = np.mean([len(spikes) > 1 for spikes in trials.spikes])
                row.append(f"{share:.2f}{'*' if 'burst' in ' '.join(q.caveats) else ' '}")
            print(f"I = {cell.i_app:<4g}", *row, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in sys.argv[1:] or [*NEURONS, "bursts"]:
        print(name)
        if name == "bursts":
            bursts()
            continue
        neuron, steps = NEURONS[name]
        for i, (current, step) in enumerate(steps.items()):
            print(compare(neuron.replace(i_app=current), step, i), flush=True)
