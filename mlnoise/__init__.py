"""How ion-channel noise makes a neuron fire by itself."""

from mlnoise import montecarlo, operators, patch, phase_plane, wkb
from mlnoise.model import MorrisLecar
from mlnoise.montecarlo import first_passage, mean_firing_time, simulate, stationary_histogram
from mlnoise.wkb import caustic_point, hamiltonian, most_likely_path, quasipotential

__version__ = "0.5.1"

__all__ = [
    "MorrisLecar",
    "caustic_point",
    "first_passage",
    "hamiltonian",
    "mean_firing_time",
    "montecarlo",
    "most_likely_path",
    "operators",
    "patch",
    "phase_plane",
    "quasipotential",
    "simulate",
    "stationary_histogram",
    "wkb",
]
