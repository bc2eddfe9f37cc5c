"""The large-patch theory: the mean time to fire as T₀ exp(A S). It imports no simulator.

_hamiltonian  the model, as H(X, P)
_smoothing    rates with kinks or jumps
_orbit        a path on a mesh of times
_move         a long step between paths
_newton       Hamilton's equations with their boundary conditions
_linear       the equations of one step of that
_family       from the Gaussian well to every threshold
_prefactor    the fluctuations about a path
_flow         the checks that need the noiseless neuron
_cycle        escape over an unstable cycle
_escape       which path it is, and its numerical error
_caveats      when not to believe it
_voltage_noise  the well itself
"""

from mlnoise.patch._theory._predict import predict, quietly
from mlnoise.patch._theory._results import EscapePath, Prediction
from mlnoise.patch._theory._voltage_noise import VoltageNoise, voltage_noise

__all__ = ["EscapePath", "Prediction", "VoltageNoise", "predict", "quietly", "voltage_noise"]
