"""The CPU time of `patch.predict`, from a cold start and with what it has cached.

It keeps the paths of a neuron at one current, which serve any area and any threshold.

    OMP_NUM_THREADS=1 python benchmarks/patch_theory_speed.py [FOLDER]

FOLDER holds the `mlnoise` of another release, whose first call for Hodgkin-Huxley at rest is then
the unit. The two take turns, in fresh processes.
"""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from mlnoise import patch

FIRST_CALL = """import time; from mlnoise import patch
cell, start = patch.hodgkin_huxley(400.0), time.process_time()
patch.predict(cell); print(time.process_time() - start)"""


def against(folder: str) -> None:
    """Print the median times of the other release and of this one, and of their ratio."""

    def first_call(where: str | Path) -> float:
        return float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], cwd=where))

    times = np.array(
        [(first_call(folder), first_call(Path(__file__).parents[1])) for _ in range(21)]
    )
    theirs, ours = np.median(times, axis=0)
    print(
        f"{theirs:.2f} s, then {ours:.2f} s: a ratio of {np.median(times[:, 1] / times[:, 0]):.2f}"
    )


def seconds(cell: patch.Patch, threshold: float = 0.0) -> float:
    start = time.process_time()
    patch.predict(cell, threshold)
    return time.process_time() - start


def interpolated(gate: patch.Gate) -> patch.Gate:
    """Return the gate with its steady state and time constant from a table, every mV."""
    v = np.arange(-150.0, 151)
    tau = 1 / (gate.opening(v) + gate.closing(v))
    tables = (partial(np.interp, xp=v, fp=values) for values in (gate.opening(v) * tau, tau))
    return patch.Gate.from_steady_state(*tables, gate.count)


def kinks() -> None:
    """Print the prediction for Hodgkin-Huxley from rates with kinks, and from its formulas."""
    smooth = patch.hodgkin_huxley(400.0)
    channels = [c.replace(gates=list(map(interpolated, c.gates))) for c in smooth.channels]
    rough = smooth.replace(channels=channels)
    print(f"np.interp takes {seconds(rough):.2g} s")
    for name, cell in {"np.interp": rough, "formulas": smooth}.items():
        found = patch.predict(cell)
        print(f"{name}: {found.mean:,.0f} ± {found.mean_error:.0f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| neuron | first call | another area | a lower threshold |\n|---|--:|--:|--:|")
    for name, cell in {
        "Hodgkin-Huxley, I = 0": patch.hodgkin_huxley(),
        **{f"the same, I = {i}": patch.hodgkin_huxley(i_app=i) for i in (7, 8, 8.5, 9, 9.5)},
        "fast-spiking, I = 2.5": patch.fast_spiking(i_app=2.5),
        "fast-spiking, I = 0": patch.fast_spiking(),
        "Morris-Lecar SNLC, I = 35": patch.morris_lecar("snlc", i_app=35),
    }.items():
        times = seconds(cell), seconds(cell.replace(area=500)), seconds(cell, cell.rest + 4)
        print(f"| {name} |", *(f"{each:.2g} |" for each in times))
    kinks()
    for other in sys.argv[1:]:
        against(other)
