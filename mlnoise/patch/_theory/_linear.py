"""Hamilton's equations, linearised about a path and factorised.

On each interval they are K δy = r, with K symmetric, and r holds what the neighbours hand over: X
from before and P from after. Channel types feel one another only through V and the pools, the hub.
So K is inverted type by type, and then corrected for the hub. That leaves, at the edges,

    δX₁ = E δX₀ + G δP₁ + a,    δP₀ = F δX₀ + Eᵀ δP₁ + b,

which are solved by carrying δX = Q δP + s forward, and then δP back.
"""

import numpy as np
from scipy.linalg.lapack import dgesv

from mlnoise._core import _deadline
from mlnoise._core._types import Array
from mlnoise.patch._theory._orbit import LEFT, SLOPE, STAGES, WEIGHTS, Failed, Orbit

DERIVATIVE = WEIGHTS[:, None] * SLOPE + np.outer(LEFT, LEFT)
_NODES = np.arange(STAGES)


class Linearised:
    """The equations for δy. Within, an interval's rows run over variables, and then over nodes."""

    def __init__(self, orbit: Orbit, hessian: Array) -> None:
        h, n, d = orbit.hamiltonian, len(orbit.y), orbit.hamiltonian.size
        weight, scale = (orbit.steps[:, None] * WEIGHTS)[..., None, None], orbit.scale
        self._handed = orbit.handed
        self._types = []
        carry, noise = np.zeros((2, n, d, d))  # E and G
        for x in h.parts:
            _deadline.check()
            p, m = slice(d + x.start, d + x.stop), x.stop - x.start
            # In each fraction's own scale, or pivoting would lose the digits of rare states.
            units = np.repeat(scale[:, x], STAGES, axis=1)[:, None]
            ratio, drift = units / units.mT, _matrix(-weight * hessian[..., p, x], DERIVATIVE)
            inverse = np.linalg.inv(drift * ratio) / ratio
            spread = inverse @ _matrix(weight * hessian[..., p, p]) @ inverse.mT
            self._types.append((_rows(x), _rows(p), inverse, spread))
            last = slice(STAGES - 1, None, STAGES)
            carry[:, x, x] = inverse[:, last].reshape(n, m, m, STAGES) @ LEFT
            noise[:, x, x] = spread[:, last, last]

        hub = np.array([0, *range(d - len(h.kinetics.pools), d)])
        both, count = np.append(hub, d + hub), len(hub)
        columns = _matrix(-weight * hessian[..., both]).reshape(n, 2 * d, STAGES, -1, STAGES)
        columns[:, d + hub, :, range(count)] += DERIVATIVE
        columns[:, hub, :, range(count, 2 * count)] += DERIVATIVE.T
        columns = columns.reshape(n, 2 * d * STAGES, -1)
        follow = -self._apart(columns)  # how the rest follows the hub
        follow[:, (STAGES * both[:, None] + _NODES).ravel()] = np.eye(2 * count * STAGES)
        units = np.repeat(scale[:, both], STAGES, axis=1)[:, None]
        follow *= units
        self._follow = follow
        self._at_hub = np.linalg.inv(units.mT * (columns.mT @ follow))
        ends, starts = _handed_on(follow)
        carry += ends @ self._at_hub @ starts.mT
        noise += ends @ self._at_hub @ ends.mT
        back = starts @ self._at_hub @ starts.mT  # F
        self._sweep(h.covariance, carry, noise, back, scale[:, :d, None])

    def solve(self, right: Array) -> Array:
        """Return δy by interval, variable and node, for each column of `right`."""
        n, d = len(right), right.shape[1] // 2
        a, b = _handed_on(self._within(right))
        shift = np.zeros_like(a)  # s
        a = a + self._onward @ (self._spread @ b)
        for i in range(n - 1):
            shift[i + 1] = a[i] + self._onward[i] @ shift[i]
        x = self._bent @ (shift + self._spread @ b)
        b, back = self._handed * (b + self._weight @ x), self._handed * self._onward.mT
        p = np.zeros_like(a)  # what each interval takes from the next
        for i in range(n - 1, 0, -1):
            p[i - 1] = b[i] + back[i] @ p[i]
        x += self._spread @ (self._onward.mT @ p)
        right = right.copy()
        right[:, :d, -1] += p
        right[:, d:] += LEFT[:, None] * x[:, :, None]
        return self._within(right).reshape(right.shape)

    def _sweep(self, q: Array, carry: Array, noise: Array, weight: Array, units: Array) -> None:
        """Find Q at the start of each interval, and (1 - QF)⁻¹."""
        self._spread, self._bent = np.empty_like(carry), np.empty_like(carry)
        one, noise, back = np.eye(len(q)), self._handed * noise, self._handed * carry.mT
        for i, ratio in enumerate(units / units.mT):
            *_, inverse, singular = dgesv(one - q @ weight[i] / ratio, one)
            if singular:
                raise Failed
            self._spread[i], self._bent[i] = q, inverse * ratio
            q = noise[i] + carry[i] @ self._bent[i] @ q @ back[i]
        self._onward, self._weight = carry @ self._bent, weight

    def _within(self, right: Array) -> Array:
        """Solve each interval, with nothing from its neighbours."""
        right = right.reshape(len(right), -1, right.shape[-1])
        return np.asarray(
            self._apart(right) + self._follow @ (self._at_hub @ (self._follow.mT @ right))
        )

    def _apart(self, right: Array) -> Array:
        """Solve for each channel type while the hub is held: its momenta, and so its fractions."""
        out = np.zeros_like(right)
        for x, p, inverse, spread in self._types:
            out[:, x] = spread @ right[:, x] + inverse @ right[:, p]
            out[:, p] = inverse.mT @ right[:, x]
        return out


def _rows(variables: slice) -> slice:
    return slice(STAGES * variables.start, STAGES * variables.stop)


def _matrix(blocks: Array, between: Array | None = None) -> Array:
    """Join a block at each node, and a matrix `between` the nodes of each variable."""
    n, _, rows, columns = blocks.shape
    out = np.zeros((n, rows, STAGES, columns, STAGES))
    np.einsum("naibi->niab", out)[...] = blocks
    if between is not None:
        np.einsum("naiaj->naij", out)[...] += between
    return out.reshape(n, rows * STAGES, -1)


def _handed_on(rows: Array) -> tuple[Array, Array]:
    """Return X at the end of each interval, and P at its start."""
    by_node = rows.reshape(len(rows), 2, -1, STAGES, rows.shape[-1])
    return np.ascontiguousarray(by_node[:, 0, :, -1]), LEFT @ by_node[:, 1]
