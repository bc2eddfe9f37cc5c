"""A patch's Hamiltonian per µm², and the Gaussian well around its rest state."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov
from scipy.sparse import csr_array

from mlnoise._core._types import Array
from mlnoise.patch._patch import Patch


class Hamiltonian:
    """H(X, P) = p_V F + Σ ρ x_i q_ij(V) φ((p_j - p_i)/ρ), where φ(Δ) = exp(Δ) - 1.

    Gaussian noise keeps φ to second order, and a noiseless type to first. A current is one more
    noiseless term, which moves V and the pools. A point y = (X, P) runs along an array's last axis.
    X is the displacement from rest of V and of the entries of x that are `kept`: the pools, and all
    states but the fullest of each channel type.

    Attributes
    ----------
    size
        The length of X.
    parts
        Where in X each channel type's fractions are, if it has any.
    drift, covariance
        At rest: the flow's Jacobian J, and Q₀, which solves J Q₀ + Q₀ Jᵀ + H_PP = 0.
    """

    def __init__(self, cell: Patch, jumps: bool) -> None:
        k = cell._kinetics
        self.cell, self.kinetics, self.jumps, self.rest = cell, k, jumps, cell.rest
        self.resting = k.steady_state(self.rest)
        fullest = np.array([part.start + self.resting[part].argmax() for part in k.slices])
        states = np.eye(len(k.owner))
        self.kept = np.setdiff1d(np.arange(len(states)), fullest)
        self.owner = k.owner[self.kept]
        self.size = 1 + len(self.kept)
        ends = 1 + np.searchsorted(self.owner, range(len(fullest) + 1))
        self.parts = [slice(a, b) for a, b in pairwise(ends.tolist()) if a < b]
        # A noiseless type's density cancels from H. It serves only as a scale.
        usual = max(channel.density for channel in cell.channels if channel._random)
        densities = k.by_state([c.density if c._random else usual for c in cell.channels], usual)
        densities = densities / np.where(k.decay > 0, self.resting, 1)
        self.density, self.noisy = densities[self.kept], k.noisy[self.kept]
        self._noisy = np.append(k.noisy[k.source], 0 * k.conducting) > 0

        # From X to all of x; and for each term, the gradients of its state and of its pool.
        self._lift = np.pad(states[self.kept], ((1, 0), (0, 0)))
        self._lift[1:, fullest] -= self.owner[:, None] == range(len(fullest))
        self._source, self._pool = (self._lift.T[i] for i in (k.origin, k.reads[k.origin]))
        self._jump = cell._effects[:, np.append(0, 1 + self.kept)]
        self._type = np.eye(len(k.slices))[k.owner[k.origin]]
        self._rho, self._decay = densities[k.origin], cell._passive[1][np.append(0, 1 + self.kept)]
        self._second = self._chain_rule()
        x, (term,) = self._terms(np.zeros(self.size), 0)
        self._at_rest = (x * term) @ self._jump  # the leak and the pools' decay balance this

        d = self.size
        at_rest = self.hessian(np.zeros(2 * d))
        self.drift = at_rest[d:, :d]
        self.covariance = self._lyapunov(at_rest[d:, d:])
        self.eigenvalues = np.linalg.eigvals(matrix_balance(self.drift)[0])

    def occupancy(self, y: Array) -> Array:
        """Return the fraction of its channel type in every state."""
        return np.asarray(self.resting + y[..., : self.size] @ self._lift)

    def push(self, y: Array) -> Array:
        """Return ∂F/∂x."""
        return self.hessian(y)[..., self.size, 1 : self.size]

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        """Return (H_X, H_P), and the matrix of second derivatives."""
        d, (x, jet), (phi, phi1, phi2) = self.size, self._terms(y, 2), self._phi(y)
        (term, in_v, in_c, in_vv, in_vc, in_cc), phi = jet, self._rho * phi
        gradient = -np.concatenate([self._decay * y[..., d:], self._decay * y[..., :d]], axis=-1)
        gradient[..., 0] += (x * in_v * phi).sum(axis=-1)
        gradient[..., :d] += (term * phi) @ self._source + (x * in_c * phi) @ self._pool
        gradient[..., d:] += (x * term * phi1) @ self._jump - self._at_rest
        each = [x * term * phi2, term * phi1, x * in_v * phi1, in_v * phi, x * in_vv * phi]
        if self.kinetics.pools:
            each += [x * in_c * phi1, in_c * phi, x * in_vc * phi, x * in_cc * phi]
        rows = np.concatenate([*each, np.ones_like(y[..., :1])], axis=-1)
        hessian = self._second @ rows.reshape(-1, rows.shape[-1]).T
        return gradient, hessian.T.reshape(*y.shape, 2 * d)

    def hessian(self, y: Array) -> Array:
        """Return the second of the `derivatives`."""
        return self.derivatives(y)[1]

    def velocity(self, y: Array) -> Array:
        """Return dy/dt = (H_P, -H_X)."""
        gradient = self.derivatives(y)[0]
        return np.concatenate([gradient[..., self.size :], -gradient[..., : self.size]], axis=-1)

    def cost(self, y: Array) -> Array:
        """Return the action that each channel type pays per ms: p·∂H_c/∂p - H_c."""
        (x, (term,)), (phi, phi1, _) = self._terms(y, 0), self._phi(y)
        return np.asarray((self._rho * x * term * (self._tilt(y) * phi1 - phi)) @ self._type)

    def change(self, y: Array, other: Patch) -> Array:
        """Return what would be added to H if the neuron had the tables of `other`."""
        x, (term,) = self._terms(y, 0)
        theirs = other._kinetics.terms(self.rest + y[..., 0], self.occupancy(y), 0)[0]
        return np.asarray((x * (theirs - term) * self._phi(y)[0]) @ self._rho)

    def cumulant(self, y: Array, order: int) -> Array:
        """Return the rate at which the jumps add to a cumulant of ∫ P·dX, on the path."""
        x, (term,) = self._terms(y, 0)
        return np.asarray((x * term * self._phi(y)[2] * self._tilt(y) ** order) @ self._rho)

    def from_well(self, momenta: Array) -> Array:
        """Return the point with these momenta on the paths that leave the Gaussian well."""
        return np.concatenate([momenta @ self.covariance, momenta], axis=-1)

    def _chain_rule(self) -> Any:
        """Return the sparse map to the Hessian from each term's second derivatives, and from 1."""
        d, terms = self.size, len(self._rho)
        state, pool, jump = np.zeros((3, terms, 2 * d))
        state[:, :d], pool[:, :d], jump[:, d:] = self._source, self._pool, self._jump
        v, unit = np.tile(np.eye(2 * d)[0], (terms, 1)), np.eye(2 * d)
        pairs = [(jump, jump / self._rho[:, None] / 2), (jump, state), (jump, v), (state, v)]
        pairs += [(v, v / 2)]
        if self.kinetics.pools:
            pairs += [(jump, pool), (state, pool), (v, pool), (pool, pool / 2)]
        pairs += [(unit[d:], -self._decay[:, None] * unit[:d])]
        left, right = (np.vstack(side) for side in zip(*pairs, strict=True))
        row, i = np.nonzero(left)
        entry, j = np.nonzero(right[row])
        row, i, last = row[entry], i[entry], len(left) - d
        places = np.append(2 * d * i + j, 2 * d * j + i), np.tile(np.minimum(row, last), 2)
        return csr_array((np.tile(left[row, i] * right[row, j], 2), places), (4 * d * d, last + 1))

    def _lyapunov(self, noise: Array) -> Array:
        """Solve for Q₀ in units of each variable's spread, which may differ by many decades."""
        spread = np.sqrt(self.resting[self.kept] / self.density)
        k, cell = self.kinetics, self.cell
        decay = (cell.g_leak + self.resting @ (k.conductance * k.gating(self.rest))) / cell.c_m
        spread = np.append(np.linalg.norm(self.drift[0, 1:] * spread) / decay, spread)
        square = np.outer(spread, spread)
        scaled = solve_continuous_lyapunov(self.drift * spread / spread[:, None], -noise / square)
        return np.asarray((scaled + scaled.T) / 2 * square)

    def _terms(self, y: Array, order: int) -> tuple[Array, Array]:
        """Return the fraction in each term's state, and the terms' jet."""
        k, x = self.kinetics, self.occupancy(y)
        return x[..., k.origin], k.terms(self.rest + y[..., 0], x, order)

    def _tilt(self, y: Array) -> Array:
        return np.asarray(y[..., self.size :] @ self._jump.T / self._rho)

    def _phi(self, y: Array) -> tuple[Array, Array, Array]:
        """Return φ and its two derivatives, for each transition."""
        tilt = self._tilt(y)
        if self.jumps:
            grown = np.exp(tilt * self._noisy)
            return (
                np.where(self._noisy, np.expm1(tilt * self._noisy), tilt),
                grown,
                grown * self._noisy,
            )
        noisy = self._noisy * np.ones_like(tilt)
        return tilt + noisy * tilt**2 / 2, 1 + noisy * tilt, noisy
