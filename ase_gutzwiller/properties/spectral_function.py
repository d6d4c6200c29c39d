"""The electrons' spectral function, as photoemission sees it.

    A_a(k, ω) = −Im G_aa(k, ω + iγ)/π = Σ_n |⟨a|r†|ψ_kn⟩|² (γ/π) / [(ω − E_kn)² + γ²]

Its integral over ω is (r†r)_aa. What that lacks of 1 is weight that the modes don't describe.
"""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.dft.kpoints import BandPath
from numpy.typing import ArrayLike

from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.models.text import PathLike
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.properties.eigenstates import eigenvalues, in_batches
from ase_gutzwiller.properties.plotting import (
    ENERGY_LABEL,
    axes_or_new,
    finish,
    new_panels,
    path_axis,
)
from ase_gutzwiller.properties.projections import Projector
from ase_gutzwiller.properties.selection import Groups, Projected, shared_fields
from ase_gutzwiller.properties.smooth_dos import fine_mesh
from ase_gutzwiller.zone.mesh import make_mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Levels are binned this many times more finely than the broadening, which adds 0.1 % to it.
_BINS = 16
#: Irreducible k-points whose weights are held at once.
_POINTS = 2000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Spectrum(Projected):
    #: In eV from the Fermi level.
    energies: Array
    #: The half width of the Lorentzians, in eV.
    broadening: float
    #: For each of `labels`, the share of its weight that lies at no energy; a mean over spin.
    missing_weight: Array

    def _note(self) -> str:
        shares = self.missing_weight[self.missing_weight > 1e-9]
        return (
            f"{shares.mean():.1%} of the shells' weight is missing"
            if len(shares)
            else "no weight is missing"
        )

    def _state_missing_weight(self, axes: Any) -> None:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5}
        if self.missing_weight.max() > 5e-4:
            place = {"transform": axes.transAxes, "va": "bottom", "ha": "right"}
            axes.text(0.98, 0.015, self._note(), fontsize="x-small", bbox=box, **place)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpectralFunction(_Spectrum):
    """A(k, ω) in states per eV and cell. `select` gives the shape (k, energy)."""

    path: BandPath

    def plot(
        self,
        groups: Groups = None,
        *,
        spin: str | ArrayLike | None = None,
        emin: float | None = None,
        emax: float | None = None,
        ax: "Axes | None" = None,
        filename: PathLike | None = None,
    ) -> "Axes":
        """An intensity map on a logarithmic scale, which shows satellites beside sharp bands.

        `groups` lists orbitals, or maps labels to arguments of `select`; the default is the total.
        Each group, and each spin of a magnet, gets a panel, and the first is returned. A given
        `ax` shows their sum.
        """
        from matplotlib.colors import LogNorm

        chosen: dict[str, dict[str, Any]] = {"": {}} if groups is None else self._groups(groups)
        spins: list[Any] = ["up", "down"] if self._has_two_spins and spin is None else [spin]
        maps = {
            ", ".join(filter(None, [label, f"spin {each}" * isinstance(each, str)])): (
                self._select_group(arguments, each)
            )
            for label, arguments in chosen.items()
            for each in spins
            if len(spins) == 1 or self._side_of(arguments) in (None, each)
        }
        if ax is not None and len(maps) > 1:
            maps = {"": np.sum(list(maps.values()), axis=0)}
        panels = new_panels(len(maps), (4.4, 4.4)) if len(maps) > 1 else [axes_or_new(ax)]
        top, order = max(each.max() for each in maps.values()), np.argsort(self.energies)
        style = {"norm": LogNorm(top / 500, top, clip=True), "cmap": "magma", "rasterized": True}
        for axes, (title, values) in zip(panels, maps.items(), strict=True):
            distances, parts = path_axis(axes, self.path)
            for part in parts:
                shown = np.maximum(values[part][:, order].T, top / 1e3)
                image = axes.pcolormesh(
                    distances[part], self.energies[order], shown, shading="gouraud", **style
                )
            axes.axhline(0, color="w", linestyle=":", linewidth=0.8)
            axes.set(title=title, ylabel=ENERGY_LABEL if axes is panels[0] else "")
            axes.set_ylim(emin, emax)
        panels[-1].figure.colorbar(image, ax=panels, label="A(k, ω) (1/eV)")
        self._state_missing_weight(panels[-1])
        finish(panels[-1], filename)
        return panels[0]

    def __repr__(self) -> str:
        points, count = self._values.shape[:2]
        return f"<SpectralFunction {self.path.path}: {points}×{count} values; {self._note()}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalSpectralFunction(_Spectrum):
    """The mean of A(k, ω) over the zone. `select` gives the shape of `energies`."""

    def plot(
        self, groups: Groups = None, *, ax: "Axes | None" = None, filename: PathLike | None = None
    ) -> "Axes":
        """The total and a curve for each group, as `ProjectedDOS.plot` draws them."""
        axes = axes_or_new(ax)
        self._draw_curves(axes, self.energies, np.argsort(self.energies), groups)
        axes.set(ylabel="A(ω) (1/eV)")
        self._state_missing_weight(axes)
        return finish(axes, filename)

    def __repr__(self) -> str:
        return f"<LocalSpectralFunction: {len(self.energies)} energies; {self._note()}>"


def _lorentzians(energies: Array, levels: Array, width: float) -> Array:
    """Shapes (energy,), (..., level) -> (..., energy, level)."""
    return width / np.pi / ((energies[:, None] - levels[..., None, :]) ** 2 + width**2)


def _fields(state: State, energies: Array, broadening: float) -> dict[str, Any]:
    shared = shared_fields(state)
    if state._complete_up_to < energies.max():
        warnings.warn(
            f"Bands are missing above {state._complete_up_to:.1f} eV, so the spectral function is "
            "too low there. Give GPAW more nbands.",
            stacklevel=4,
        )
    missing = np.zeros(len(shared["labels"]))
    for shell, rows in zip(state.shells, state._shell_orbitals, strict=True):
        r = np.vstack([shell.renormalisation, shell.anomalous_renormalisation.conj()])
        missing[rows] = 1 - np.diag(dagger(r) @ r).real.reshape(2, -1).mean(axis=0)
    return shared | {"energies": energies, "broadening": broadening, "missing_weight": missing}


def _spins_of_channel(state: State) -> int:
    return 2 if state._hamiltonian.spin == "none" else 1


def spectral_function(
    state: State, path: BandPath, energies: Array, broadening: float
) -> SpectralFunction:
    projector = Projector(state, electrons=True)

    def at(kpts: Array) -> Array:
        levels = np.linalg.eigvalsh(state._hamiltonian.bloch(kpts)) - state.fermi_level
        weights = projector(kpts).reshape(*levels.shape, -1)
        values = [
            _lorentzians(energies, levels[:, k], broadening) @ weights[:, k]
            for k in range(len(kpts))
        ]
        return np.sum(values, axis=1)[None] * _spins_of_channel(state)

    values = in_batches(state, at, path.kpts)[0].reshape(len(path.kpts), -1, *projector.shape)
    return SpectralFunction(**_fields(state, energies, broadening), path=path, _values=values)


def local_spectral_function(
    state: State, energies: Array, broadening: float, kpts: Any
) -> LocalSpectralFunction:
    from scipy.sparse import coo_array

    if kpts is not None:
        mesh = make_mesh(state._atoms, kpts, state._operations)
    else:
        is_cheap = state._complete_up_to == np.inf and state._atoms.pbc.any()
        mesh = fine_mesh(state) if is_cheap else state._mesh
    projector, step = Projector(state, state._operations, electrons=True), broadening / _BINS
    places = (eigenvalues(state, mesh.points) - state.fermi_level) / step
    below = np.floor(places)
    bins, where = np.unique(np.array([below, below + 1]), return_inverse=True)
    shares = np.array([below + 1 - places, places - below]) * mesh.weights[:, None]
    where, binned = where.reshape(shares.shape), np.zeros((len(bins), np.prod(projector.shape)))
    for first in range(0, len(mesh.points), _POINTS):
        part = np.s_[:, :, first : first + _POINTS]
        weights = in_batches(state, projector, mesh.points[part[2]]).reshape(-1, binned.shape[1])
        entries = where[part].ravel(), np.tile(np.arange(len(weights)), 2)
        binned += coo_array((shares[part].ravel(), entries), (len(bins), len(weights))) @ weights
    runs = np.array_split(energies, 1 + len(energies) * len(bins) // 2**22)
    values = np.concatenate([_lorentzians(run, bins * step, broadening) @ binned for run in runs])
    values = _spins_of_channel(state) * values.reshape(-1, *projector.shape)
    return LocalSpectralFunction(**_fields(state, energies, broadening), _values=values)
