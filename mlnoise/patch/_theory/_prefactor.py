"""The prefactor T₀: Gaussian fluctuations about the most likely path.

The transport equation is solved for Q, the inverse of the Hessian Z of Φ, and for the mass
m = K sqrt(det Q / det Q₀), since d(ln m)/dt = tr(H_XX Q) / 2 holds no large terms that cancel.

A path may be shifted in time at no cost, and that flat direction amplifies every numerical error.
So the density is multiplied by exp(-κ (c·δX)² / 2) at one time, which pins the path, and the result
by |c·Ẋ| √κ, which undoes that exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import factorial

from mlnoise._core import _deadline
from mlnoise._core._types import Array
from mlnoise.patch._theory._orbit import Orbit

# Two steps with the equations frozen at these times make one of fourth order.
_GAUSS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_FROZEN = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(3)
_TAYLOR = 1 / factorial(np.arange(10))
_SQUARINGS = 4  # of a flow whose exponent is under a half; it then grows by under e⁸
_BATCH = 30_000  # matrix entries, so that a batch of steps stays in the CPU's cache


@dataclass(frozen=True)
class Fluctuations:
    """The fluctuations along a path, at the times `t`.

    Attributes
    ----------
    log_k
        ln K, the density's prefactor.
    spread, log_flux
        Q for the pinned path, and ln(m |c·Ẋ| √κ). They mean something after `pin`.
    turned
        Whether the pinned path has passed a conjugate point, after which it is no minimum.
    """

    orbit: Orbit
    t: Array
    log_k: Array
    pin: int
    spread: Array
    log_flux: Array
    turned: Array


def transport(orbit: Orbit, parts: int) -> Fluctuations:
    """Solve the transport equation, in `parts` steps to each interval of the mesh."""
    h, d = orbit.hamiltonian, orbit.hamiltonian.size
    t = np.interp(np.arange(parts * len(orbit.y) + 1) / parts, range(len(orbit.edges)), orbit.edges)
    steps = np.diff(t)
    y = orbit.at(t[:-1, None] + steps[:, None] * _GAUSS)

    # Each variable is measured in units of its own spread, there and then.
    x = np.maximum(np.abs(h.occupancy(y)[..., h.kept]).max(axis=1), 1e-3 * h.resting[h.kept])
    v = np.full(len(x), np.abs(orbit.y[..., 0]).max() / np.sqrt(2 * orbit.action))
    units = np.column_stack([v, np.sqrt(x / h.density)])
    count = max(_BATCH // (2 * d) ** 2, 8)
    batches = [
        _steps(h.hessian(y[i : i + count]), steps[i : i + count], units[i : i + count])
        for i in range(0, len(steps), count)
    ]
    carry, noise, weight, log_det = map(np.concatenate, zip(*batches, strict=True))

    points = orbit.at(t)
    rate = h.cost(points).sum(axis=1)  # P·Ẋ
    pin = int(np.clip(rate.argmax(), 1, len(t) - 2))
    stiffness = 4 / orbit.action
    squares = units[:, :, None] * units[:, None, :]
    spread, inner = np.empty((2, len(t), 2, d, d))  # free, and pinned
    spread[0] = h.covariance
    inner[0] = one = np.eye(d)
    for i, square in enumerate(squares):
        q = spread[i] / square
        inner[i + 1] = one - q @ weight[i]
        q = noise[i] + carry[i] @ np.linalg.solve(inner[i + 1], q) @ carry[i].T
        spread[i + 1] = (q + q.mT) / 2 * square
        if i + 1 == pin:
            along = spread[pin, 1] @ points[pin, d:]
            factor = 1 / stiffness + along @ points[pin, d:]
            spread[pin, 1] -= np.outer(along, along) / factor
    sign, log_size = np.linalg.slogdet(inner)
    signs = np.cumprod(sign[:, 1])
    log_mass = -np.cumsum(np.append(0, log_det)[:, None] + log_size, axis=0) / 2
    log_mass[pin:, 1] += np.log(rate[pin] / np.sqrt(abs(factor)))
    signs[pin:] *= np.sign(factor)

    square = np.concatenate([squares[:1], squares])[:, None]
    # Noiseless channels keep to a surface, across which Q is only rounding. So K is for the rest.
    scaled, noisy = spread / square, np.append(True, h.noisy)
    sign, size = np.linalg.slogdet(scaled[..., noisy, :][..., noisy])
    size += np.log(np.diagonal(square, axis1=2, axis2=3)[..., noisy]).sum(axis=2)
    if not noisy.all() and np.isfinite(scaled).all():
        values = np.linalg.eigvalsh(scaled)
        sign = (-1.0) ** (values < -1e-9 * np.abs(values).max(axis=-1, keepdims=True)).sum(axis=-1)
    log_k = log_mass[:, 0] - (size[:, 0] - size[0, 0]) / 2
    turned = np.maximum.accumulate(signs * sign[:, 1] < 0)
    return Fluctuations(
        orbit, t, log_k, pin, spread[:, 1], log_mass[:, 1] + np.log(signs + 0j), turned
    )


def at_threshold(f: Fluctuations) -> float:
    """Return ln T₀ from Rice's count of the upward crossings of the path's final voltage."""
    orbit, q = f.orbit, f.spread[-1]
    push, bend = final_turn(orbit)
    push = np.append(0, push)
    variance = q[0, 0] + orbit.pull / bend * (q[0, 0] * (push @ q @ push) - (q[0] @ push) ** 2)
    return _log_time(f, -1, orbit.pull**2 * variance)


def when_free(f: Fluctuations) -> tuple[float, float]:
    """Return ln T₀ from the flux of density times committor, and how far it still drifts.

    Once P is small, the committor is a Gaussian integral along P, of variance twice the action
    that remains. That holds at a saddle and at a quasi-threshold alike.
    """
    orbit = f.orbit
    p = orbit.at(f.t)[:, orbit.hamiltonian.size :]
    left = orbit.remaining(f.t)
    variance = 2 * left + np.einsum("ti,tij,tj->t", p, f.spread, p)
    large = left > (3 * orbit.steepness) ** 2 * orbit.action  # P is about thrice its last size
    earlier = np.flatnonzero(large & np.isin(f.t, orbit.edges))[-1]
    end, before = (_log_time(f, i, variance[i]) for i in (-1, earlier))
    return end, abs(end - before)


def final_turn(orbit: Orbit) -> tuple[Array, float]:
    """Return ∂F/∂x and d²V/dt² at the end of the path."""
    h = orbit.hamiltonian
    end = np.where(np.arange(2 * h.size) <= h.size, orbit.y[-1, -1], 0.0)
    return h.push(end), float(h.push(end) @ h.velocity(end)[1 : h.size])


def _log_time(f: Fluctuations, i: int, variance: float) -> float:
    """Return ln T₀, or NaN if the path is no minimum of the action."""
    if f.turned[i] or not variance * np.cos(f.log_flux[i].imag) > 0:
        return np.nan
    return float(np.log(2 * np.pi) + np.log(abs(variance)) / 2 - f.log_flux[i].real)


def _steps(hessians: Array, steps: Array, units: Array) -> list[Array]:
    """Return `_scatter`'s answer for each step, in `units`, from its Hessians at `_GAUSS`."""
    both = np.hstack([units, 1 / units]) * np.sqrt(steps[:, None] / 2)
    frozen = (_FROZEN @ hessians.reshape(len(steps), 2, -1)).reshape(hessians.shape)
    frozen *= (both[:, :, None] * both[:, None])[:, None]
    halves = _scatter(frozen.reshape(-1, *frozen.shape[2:]))
    return _join([a[::2] for a in halves], [a[1::2] for a in halves])


def _scatter(hessians: Array) -> list[Array]:
    """Solve the linearised equations for unit time, with each of these constant Hessians.

    The answer is (E, G, F, c), where δX₁ = E δX₀ + G δP₁ and δP₀ = F δX₀ + Eᵀ δP₁, and exp(-c/2)
    multiplies the mass. Unlike the matrix exponential, these stay bounded however fast the gates.
    They are found for a short time, which is then doubled.
    """
    d = hessians.shape[-1] // 2
    doublings = np.ceil(np.log2(1 + 2 * np.abs(hessians).sum(axis=2).max(axis=1))).astype(int)
    doublings = np.maximum(doublings, _SQUARINGS)
    matrix, square, cube = powers = np.empty((3, *hessians.shape))
    shrink = 0.5 ** doublings[:, None, None]
    matrix[:, :d], matrix[:, d:] = shrink * hessians[:, d:], -shrink * hessians[:, :d]
    np.matmul(np.matmul(matrix, matrix, out=square), matrix, out=cube)
    low, middle, high = np.tensordot(_TAYLOR[1:].reshape(3, 3), powers, 1)
    flow = np.eye(2 * d) + low + cube @ (middle + cube @ high)
    flow = np.linalg.matrix_power(flow, 2**_SQUARINGS)
    back = np.linalg.inv(flow[:, d:, d:])
    log_det = np.linalg.slogdet(flow[:, d:, d:])[1]
    log_det += np.trace(matrix[:, :d, :d], axis1=1, axis2=2) * 2**_SQUARINGS
    parts = [back.swapaxes(1, 2).copy(), flow[:, :d, d:] @ back, -back @ flow[:, d:, :d], log_det]
    for k in range(_SQUARINGS, doublings.max()):
        short = [part[doublings > k] for part in parts]
        for part, doubled in zip(parts, _join(short, short), strict=True):
            part[doublings > k] = doubled
    return parts


def _join(first: list[Array], second: list[Array]) -> list[Array]:
    """Return (E, G, F, c) for one step followed by another."""
    _deadline.check()
    (e1, g1, f1, c1), (e2, g2, f2, c2) = first, second
    inner = np.eye(e1.shape[-1]) - g1 @ f2
    inverse = np.linalg.inv(inner)
    onward = e2 @ inverse
    return [
        onward @ e1,
        g2 + onward @ g1 @ e2.swapaxes(1, 2),
        f1 + e1.swapaxes(1, 2) @ f2 @ inverse @ e1,
        c1 + c2 + np.linalg.slogdet(inner)[1],
    ]
