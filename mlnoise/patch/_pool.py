"""Pools of ions, and the reversal potentials that follow them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from scipy import constants

from mlnoise._core import _checks
from mlnoise.patch._surface import HIGHEST

FARADAY = constants.e * constants.N_A


@dataclass(frozen=True)
class Pool:
    r"""A concentration inside the cell, in mM, which the currents of some channels feed.

    .. math:: \dot c = \gamma I - (c - c_0) / \tau,

    where :math:`I` is their inward current, in µA/cm². The pool has no noise but theirs. It does
    not change with the patch's area. It must stay from 0 to 10⁷ mM, where its tables end: some
    models count in units of their own.

    Parameters
    ----------
    name : str
        What a `Channel` that depends on it gives as its ``pool``.
    channels : sequence of str
        The names of the channels that feed it. With none, it only relaxes.
    baseline, time_constant : float
        :math:`c_0` in mM, and :math:`\tau` in ms.
    depth, gain : float
        Give one: the µm of a shell that divalent ions enter, with no buffer; or :math:`\gamma`
        itself, in mM per ms for each µA/cm².
    initial : float, optional
        The mM at the start of a run from a given voltage; by default, the steady state there.
    """

    name: str
    channels: Sequence[str]
    baseline: float
    time_constant: float
    _: KW_ONLY
    depth: float | None = None
    gain: float | None = None
    initial: float | None = None

    def __post_init__(self) -> None:
        """Reject what is not a pool."""
        label = f"Pool {self.name!r}:"
        fed = [self.channels] if isinstance(self.channels, str) else self.channels
        if not (isinstance(fed, Sequence) and all(isinstance(n, str) for n in (self.name, *fed))):
            raise TypeError(f"{label} channels={fed!r}; pass names, as in Pool('ca', ['cav'], …).")
        object.__setattr__(self, "channels", tuple(dict.fromkeys(fed)))
        _checks.between(f"{label} baseline", self.baseline, 0, HIGHEST)
        _checks.between(f"{label} initial", self.initial or 0, 0, HIGHEST)
        _checks.positive(f"{label} time_constant", self.time_constant)
        if (self.depth is None) == (self.gain is None) and fed:
            raise TypeError(
                f"{label} depth={self.depth} and gain={self.gain}; pass one of them: a shell's µm, "
                "such as depth=0.1, or the mM per ms that 1 µA/cm² brings."
            )
        if self.depth is not None:
            _checks.positive(f"{label} depth", self.depth)
        _checks.finite(f"{label} gain", self.gain or 0)


def fed_only_by(pool: Pool, names: Sequence[str]) -> Pool:
    """Return a pool for a patch that keeps only the channels with these `names`."""
    return replace(pool, channels=[name for name in pool.channels if name in names])


def gain_of(pool: Pool) -> float:
    """Return the mM per ms that 1 µA/cm² brings to a pool, however it was given."""
    if pool.depth:
        return float(10 / (2 * FARADAY * pool.depth))  # 1 µA/cm² into 1 µm is 10 C/s a litre
    return pool.gain or 0.0


@dataclass(frozen=True)
class Nernst:
    r"""A ``reversal`` that follows the channel's pool: :math:`E = (RT/zF) \ln(c_o/c)`.

    Parameters
    ----------
    outside : float
        :math:`c_o`, in mM.
    temperature : float
        In °C.
    valence : int
    """

    outside: float
    temperature: float
    valence: int = 2

    def __post_init__(self) -> None:
        """Reject what gives no potential."""
        _checks.positive("outside", self.outside)
        _checks.between("temperature", self.temperature, -30, 60)
        if self.valence not in (-2, -1, 1, 2, 3):
            raise ValueError(f"valence={self.valence!r} is no ion's; pass 2 for calcium.")

    def __format__(self, _: str) -> str:
        return type(self).__name__


def slope_of(reversal: Nernst) -> float:
    """Return RT/zF, in mV."""
    return slope_at(reversal.temperature, reversal.valence)


def slope_at(celsius: float, valence: int) -> float:
    """Return RT/zF, in mV, at any temperature."""
    kelvin = celsius + constants.zero_Celsius
    return float(1000 * constants.R * kelvin / (valence * FARADAY))


class GHK(Nernst):
    """A ``reversal`` that makes the current Goldman, Hodgkin and Katz's. Arguments are `Nernst`'s.

    The channel's ``conductance`` and ``unitary`` are then the slope that its current would have
    with the outside concentration on both sides of the membrane.
    """

    def conductance(self, permeability: float) -> float:
        """Convert a permeability, in cm/s, to that slope in mS/cm²."""
        charge = _checks.non_negative("permeability", permeability) * self.valence * FARADAY
        return float(charge * self.outside / slope_of(self))


class _NoPools(dict[str, Any]):
    """An empty dict that a dataclass takes as a default, since it has a hash."""

    __hash__ = object.__hash__  # type: ignore[assignment]


def by_pool() -> Any:
    """Make a result's field of values by pool. Its default serves results pickled without it."""
    return field(default=_NoPools(), repr=False, kw_only=True)
