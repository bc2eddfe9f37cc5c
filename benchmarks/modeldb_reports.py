"""The report on a soma from ModelDB, and whether the longer steps that it may take change the wait.

    python benchmarks/modeldb_reports.py FOLDER ENTRY [--steps]

FOLDER and ENTRY are as for `modeldb_cells.py`. The soma is read at 20 pS a channel, and its report
is printed, with the default budget.

With --steps, it finds instead the current at which the theory's wait is short enough to simulate
at the default step. If the report could take longer steps there, both ways are timed and compared.
Of fifteen entries tried, nine had no longer step and the theory had no answer for one. On one core:

    entry    barrier   steps, ms       waits, ms                  expected rise   speed
    46839    1.5       0.2    0.0031   1900 ± 87    2155 ± 261     3%             76 times
    279      1.1       0.12   0.026    2378 ± 110   2259 ± 114     7%             7
    3343     1.2       0.098  0.017    1836 ± 84    1802 ± 83      0%             5
    87284    3.4       0.096  0.027    4074 ± 211   3589 ± 183    15%             4
    139653   4.2       0.065  0.024    2159 ± 104   1974 ± 135    14%             6
"""

import contextlib
import io
import sys
import time
import warnings
from pathlib import Path

from modeldb_cells import DEVELOPED_ON, HELD_OUT, THRESHOLD, build, read

from mlnoise import patch, plots
from mlnoise._sampling._estimate import from_trials
from mlnoise.patch._report._effort import Effort
from mlnoise.patch._report._shortcut import shortcut
from mlnoise.patch._simulation import _steps

SHORT_WAIT = 2000.0  # ms
SECONDS = 100.0  # for each simulation
TRIALS = 400


def soma_of(folder: str, number: str) -> patch.Patch:
    with contextlib.redirect_stdout(io.StringIO()):
        soma, _ = build(Path(folder, number).resolve(), (DEVELOPED_ON | HELD_OUT)[number])
    cell, _ = read(soma, {})
    if cell is None:
        raise SystemExit(f"{number} was not read.")
    return cell


def compare_steps(cell: patch.Patch) -> None:
    found = plots.report(cell, THRESHOLD, interval=SHORT_WAIT, budget=0, progress=False)
    theory = found.prediction
    if theory is None:
        raise SystemExit("The theory has no answer.")
    cell = cell.replace(i_app=theory.i_app)
    faster = shortcut(cell, theory, Effort(0.1, 0, None, SECONDS))
    print(f"barrier {theory.barrier:.1f}; the theory's wait is {theory.mean:.0f} ms")
    if faster is None:
        raise SystemExit("It has no longer step.")
    print(f"without the noise of {faster.quiet}, which should add {faster.bias:.1%}")
    ways = (faster.cell, faster.step), (cell, _steps.default(cell, "leap"))
    for seed, (simulated, step) in enumerate(ways):
        began = time.process_time()
        run = patch.first_passage(
            simulated, THRESHOLD, TRIALS, seed, method="leap", step=step, budget=SECONDS,
            progress=False,
        )  # fmt: skip
        cost = (time.process_time() - began) / run.elapsed.sum() * 1000
        wait = from_trials(run)
        print(f"step {step:g} ms: {wait.mean:.0f} ± {wait.stderr:.0f} ms, at {cost:.3f} s a second")


def main(folder: str, number: str, *options: str) -> None:
    warnings.simplefilter("ignore")
    cell = soma_of(folder, number)
    if options == ("--steps",):
        compare_steps(cell)
        return
    began = time.perf_counter()
    print(plots.report(cell, progress=False))
    print(f"{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
