"""Quasi-particle bands along a path, with and without projections."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure, BandStructurePlot
from numpy.typing import ArrayLike

from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.models.text import PathLike
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.eigenstates import eigenvalues, in_batches
from ase_gutzwiller.properties.localised import mark_ghosts, mark_localised
from ase_gutzwiller.properties.plotting import (
    ENERGY_LABEL,
    axes_or_new,
    colours,
    finish,
    new_panels,
)
from ase_gutzwiller.properties.projections import Projector
from ase_gutzwiller.properties.selection import Groups, Projected, shared_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The area in pt² of the dot for a weight of 1.
_DOT = 30
_MARKERS = {"up": "^", "down": "v"}
#: About how many dots each spin has along a band, where the two share a panel.
_TURNS = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProjectedBands(Projected):
    """Bands with the weights of their quasi-particle states, which sum to 1 for each state.

    `select` gives the shape of `energies`. Degenerate states have the mean of their weights.
    With pairing they are the weights of the electron part, and sum to `electron_weights`.
    With ghosts they are those of the electron in each state, and sum to less than 1.
    """

    path: BandPath
    #: In eV from the Fermi level; shape (channel, k, band).
    energies: Array

    @property
    def electron_weights(self) -> Array:
        """`|u|²` of each Bogoliubov state, which is `select()`; 1 without pairing."""
        return self.select()

    @property
    def hole_weights(self) -> Array:
        """`|v|² = 1 − |u|²`."""
        return 1 - self.select()

    def plot(
        self,
        groups: Groups = None,
        *,
        spin: str | ArrayLike | None = None,
        emin: float = -10,
        emax: float = 5,
        ax: "Axes | None" = None,
        filename: PathLike | None = None,
    ) -> "Axes":
        """The bands, with dots in which each group has a ring whose area is its weight.

        `groups` lists orbitals, or maps labels to arguments of `select`. A magnet gets a panel for
        each spin, and the first is returned. In a given `ax` its dots point up and down instead.
        """
        chosen = self._groups(groups)
        sides = {self._side_of(arguments) for arguments in chosen.values()}
        is_split = self._has_two_spins and spin is None and sides not in ({"up"}, {"down"})
        spins: list[Any] = list(_MARKERS) if is_split else [spin]
        layers = [self._weights(chosen, each, is_split) for each in spins]
        panels = new_panels(2, (4.4, 4.4)) if is_split and ax is None else [axes_or_new(ax)]
        frame = BandStructurePlot(BandStructure(self.path, self.energies))
        palette, is_shared = colours(len(chosen)), len(panels) < len(spins)
        for index, axes in enumerate(panels):
            frame.prepare_plot(axes, emin, emax, "" if index else ENERGY_LABEL)
            self._draw_lines(axes, np.asarray(frame.xcoords), index if len(panels) > 1 else None)
            if not is_shared and isinstance(spins[index], str):
                axes.set_title(f"spin {spins[index]}")
        if len(panels) > 1:
            panels[1].sharey(panels[0])
            panels[1].tick_params(labelleft=False)
        places = np.broadcast_to(np.asarray(frame.xcoords)[:, None], self.energies.shape)
        for index, (each, weights) in enumerate(zip(spins, layers, strict=True)):
            # In one panel the spins take turns, so that neither covers the other.
            stride = max(places.shape[1] // (2 * _TURNS), 1)
            part = np.s_[..., index * stride :: 2 * stride, :] if is_shared else np.s_[...]
            axes, marker = panels[index % len(panels)], _MARKERS[each] if is_shared else "o"
            _draw_rings(axes, places[part], self.energies[part], weights[part], palette, marker)
        for colour, label in zip(palette, chosen, strict=True):
            panels[-1].scatter([], [], _DOT, color=colour, linewidths=0, label=label)
        for each in spins if is_shared else ():
            panels[-1].scatter(
                [], [], _DOT, color="0.4", marker=_MARKERS[each], label=f"spin {each}"
            )
        if self._localised is not None:
            mark_localised(panels[-1], self._localised, "y")
        finish(panels[-1], filename)
        return panels[0]

    def _weights(self, groups: Mapping[str, Mapping[str, Any]], spin: Any, split: bool) -> Array:
        """Shape (group, channel, k, band). If `split`, groups of the other spin have none."""
        weights = np.zeros((len(groups), *self.energies.shape))
        for weight, arguments in zip(weights, groups.values(), strict=True):
            if not split or self._side_of(arguments) in (None, spin):
                weight[:] = self._select_group(arguments, spin).clip(0)
        return weights

    def _draw_lines(self, axes: Any, distances: Array, channel: int | None) -> None:
        """The bands of one of two channels, or else all, with spin down dashed."""
        is_single = channel is not None and len(self.energies) > 1
        shown = [self.energies[channel]] if is_single else list(self.energies)
        breaks = np.flatnonzero(np.diff(distances) == 0) + 1
        for bands, style in zip(shown, ("-", "--"), strict=False):
            for part in np.split(np.arange(len(distances)), breaks):
                axes.plot(distances[part], bands[part], style, color="0.5", lw=0.5, zorder=0.9)

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.energies.shape))
        return f"<ProjectedBands {self.path.path}: {shape} energies, {len(self.labels)} orbitals>"


def _draw_rings(
    axes: Any, places: Array, energies: Array, weights: Array, palette: Array, marker: str
) -> None:
    """Each dot has its smallest weight innermost and on top, so no colour hides another."""
    flat = weights.reshape(len(weights), places.size)
    order = np.argsort(flat, axis=0)
    areas = _DOT * np.take_along_axis(flat, order, axis=0).cumsum(axis=0)
    for area, group in zip(areas[::-1], order[::-1], strict=True):
        style = {"c": palette[group], "marker": marker, "linewidths": 0}
        axes.scatter(places.ravel(), energies.ravel(), area, **style)


class _ExplainedBandStructure(BandStructure):
    """ASE's bands, with a plot that says what the flat ones are, or those of ghosts."""

    def __init__(self, path: BandPath, energies: Array, reference: float, state: State) -> None:
        super().__init__(path, energies, reference)
        self._state = state

    def subtract_reference(self) -> BandStructure:
        return type(self)(self.path, self.energies - self.reference, 0.0, self._state)

    def plot(self, ax: "Axes | None" = None, *args: Any, **kwargs: Any) -> Any:
        axes = axes_or_new(ax)
        if self._state._has_ghosts:
            mark_ghosts(axes, self._state)
        else:
            mark_localised(axes, self._state, "y", self.reference)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower left")
        return super().plot(axes, *args, **kwargs)


def band_structure(state: State, path: BandPath) -> BandStructure:
    arguments = path, eigenvalues(state, path.kpts), state.fermi_level
    if state._is_localised or state._has_ghosts:
        return _ExplainedBandStructure(*arguments, state)
    return BandStructure(*arguments)


def projected_bands(state: State, path: BandPath) -> ProjectedBands:
    return ProjectedBands(
        **shared_fields(state),
        path=path,
        energies=eigenvalues(state, path.kpts) - state.fermi_level,
        _values=in_batches(state, Projector(state), path.kpts),
    )
