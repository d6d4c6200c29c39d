"""The density of quasi-particle states, by orbital and spin."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.models.text import PathLike
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.eigenstates import eigenvalues, in_batches
from ase_gutzwiller.properties.localised import mark_localised
from ase_gutzwiller.properties.plotting import axes_or_new, finish
from ase_gutzwiller.properties.projections import Projector
from ase_gutzwiller.properties.selection import Groups, Projected, shared_fields
from ase_gutzwiller.properties.smooth_dos import Triangles, fine_mesh, slight_smearing, smeared
from ase_gutzwiller.runtime.checks import energy_grid
from ase_gutzwiller.zone.mesh import make_mesh
from ase_gutzwiller.zone.occupations import (
    TETRAHEDRON,
    Occupations,
    make_integrator,
    parse_occupations,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The default grid's largest step in eV, and its fewest and most points.
_STEP, _FEWEST_POINTS, _MOST_POINTS = 0.01, 1000, 200_000
#: Weights that are held at once. More bands than fit take several passes over the mesh.
_HELD_WEIGHTS = 2**24
_SMEARING = "occupations={'name': 'gaussian', 'width': 0.1}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProjectedDOS(Projected):
    """Quasi-particle states per eV and cell. `select()` is the total, with both spins.

    With ghosts each state counts with its weight on the electrons.
    """

    #: In eV from the Fermi level. `select` gives the same shape.
    energies: Array

    def plot(
        self,
        groups: Groups = None,
        *,
        emin: float = -10,
        emax: float = 5,
        ax: "Axes | None" = None,
        filename: PathLike | None = None,
    ) -> "Axes":
        """The total and a curve for each group. A magnet's spin down points downwards.

        `groups` lists orbitals, or maps labels to arguments of `select`.
        """
        shown = (self.energies >= emin) & (self.energies <= emax)
        if not shown.any():
            raise ValueError(
                f"Nothing lies between emin={emin} and emax={emax}: the energies run from "
                f"{self.energies.min():.3g} to {self.energies.max():.3g} eV."
            )
        axes = axes_or_new(ax)
        self._draw_curves(axes, self.energies, shown, groups)
        axes.set(ylabel="states per eV and cell")
        if self._localised is not None:
            axes.margins(x=0.03)
            mark_localised(axes, self._localised, "x")
            axes.set_xlim(np.clip(axes.get_xlim(), emin, emax))
        return finish(axes, filename)

    def __repr__(self) -> str:
        return (
            f"<ProjectedDOS: {len(self.energies)} energies from {self.energies.min():.3f} to "
            f"{self.energies.max():.3f} eV, {len(self.labels)} orbitals>"
        )


def projected_dos(
    state: State, energies: ArrayLike | None = None, kpts: Any = None, occupations: Any = None
) -> ProjectedDOS:
    """D_μa(E) = Σ_kn weight_k w_μa(k, n) δ(E + E_F − ε_kn), with the weights of `Projector`."""
    atoms = state._atoms
    grid = (
        None
        if energies is None
        else energy_grid(energies, " from the Fermi level", "numpy.linspace(-5, 5, 1001)")
    )
    scheme = _own_scheme(state, grid) if occupations is None else parse_occupations(occupations)
    is_complete = state._complete_up_to == np.inf
    is_default = energies is None and kpts is None and occupations is None and is_complete
    # A superconductor's gap may be smaller than any width that we could choose.
    is_smoothed = is_default and atoms.pbc.any() and (scheme.width or not state._hamiltonian.nambu)
    if is_smoothed and not scheme.width:
        scheme = slight_smearing(state)
    is_sharp = scheme.name == TETRAHEDRON and atoms.pbc.any()
    if not (is_sharp or scheme.width):
        raise ValueError(
            f"Discrete levels need a width to give a density: pass this method {_SMEARING}."
        )
    if kpts is not None:
        mesh = make_mesh(atoms, kpts, state._operations)
    else:
        mesh = fine_mesh(state) if is_smoothed else state._mesh
    integrator = make_integrator(replace(scheme, correction=False), mesh, atoms.cell.array)
    levels = eigenvalues(state, mesh.points) - state.fermi_level
    lowest = levels.min(axis=1) - integrator.reach
    highest = levels.max(axis=1) + integrator.reach
    if grid is None:
        top = highest.max() if is_complete else lowest[:, -1].min()
        grid = _default_grid(lowest.min(), top, scheme.width)
    elif not is_complete and grid.max() > levels[..., -1].min():
        warnings.warn(
            f"Bands are missing above {levels[..., -1].min():.1f} eV, so the density of states is "
            "too low there. Give GPAW more nbands.",
            stacklevel=3,
        )
    if is_sharp:
        _warn_of_flat_bands(levels, grid)
    triangles = Triangles(state, mesh, levels, grid) if is_smoothed else None

    projector = Projector(state, state._operations)
    columns = int(np.prod(projector.shape))
    bands = np.flatnonzero(((highest >= grid.min()) & (lowest <= grid.max())).any(axis=0))
    step = max(_HELD_WEIGHTS // (levels[..., 0].size * columns), 1)

    def density(chosen: Array) -> Array:
        weights = in_batches(state, lambda part: projector(part)[:, :, chosen], mesh.points)
        shares = weights.reshape(*weights.shape[:3], columns)
        if triangles is not None:
            return triangles.density(chosen, shares)
        return integrator.density_of_states(levels[..., chosen], grid, shares).sum(axis=0)

    total = np.zeros((columns, len(grid)))
    for first in range(0, len(bands), step):
        total += density(bands[first : first + step])
    points, total = (
        smeared(state, scheme, grid, total, projector.shape[1]) if is_smoothed else (grid, total)
    )
    total *= 2 if state._hamiltonian.spin == "none" else 1
    return ProjectedDOS(
        **shared_fields(state), energies=points, _values=total.T.reshape(-1, *projector.shape)
    )


def _own_scheme(state: State, grid: Array | None) -> Occupations:
    """The state's, but a default width that has narrowed stays wide enough for the energy grid.

    A localised orbital has no band width to resolve, and its peak would dwarf all others.
    """
    scheme, widest = state._scheme, state._parameters.occupations.width
    if scheme.width >= widest:
        return scheme
    if state._is_localised:
        return replace(scheme, width=widest)
    if grid is None:
        least = 10 * float(np.ptp(state.eigenvalues)) / _MOST_POINTS
    else:
        least = float(np.ptp(grid)) / len(grid)
    return replace(scheme, width=min(max(scheme.width, least), widest))


def _default_grid(lowest: float, highest: float, width: float) -> Array:
    """Even steps through zero that cover all bands and resolve the smearing."""
    step = min(_STEP, max(highest - lowest, _STEP) / _FEWEST_POINTS, width / 2 or _STEP)
    if (highest - lowest) / step > _MOST_POINTS:
        raise ValueError(
            f"Steps of {step:g} eV across {highest - lowest:.3g} eV of bands are too many. Pass "
            f"this method `energies`, or a broadening of the curve such as {_SMEARING}."
        )
    return step * np.arange(np.floor(lowest / step) - 1, np.ceil(highest / step) + 2)


def _warn_of_flat_bands(levels: Array, grid: Array) -> None:
    """Tetrahedra sample the density at the grid's points, and miss a peak between them.

    A flat band may cross others, so it is sought as an energy that occurs at every k-point.
    """
    step = np.ptp(grid) / max(len(grid) - 1, 1)
    flat = [
        energy
        for channel in levels
        for energy in channel[0][(channel[0] >= grid.min()) & (channel[0] <= grid.max())]
        if np.abs(channel - energy).min(axis=1).max() <= min(step, _STEP)
    ]
    if flat:
        warnings.warn(
            f"{len(flat)} band(s), the first at {min(flat):.3f} eV, are too narrow for the energy "
            "grid, so this density of states has the wrong weight there. Pass this method closer "
            f"energies or, for flat bands, {_SMEARING}.",
            stacklevel=4,
        )
