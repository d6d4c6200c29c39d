"""How the operations of a crystal's space group act on a Wannier Hamiltonian."""

import warnings
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.harmonics import PAULI, spin_rotation
from ase_gutzwiller.models.wannier.basis import nearest_unitary
from ase_gutzwiller.models.wannier.functions import angular_vector, harmonics_rotation
from ase_gutzwiller.models.wannier.hoppings import Hoppings, in_basis, rehomed
from ase_gutzwiller.models.wannier.placement import Crystal
from ase_gutzwiller.numerics.arrays import Array, dagger

#: In Å. Sites between the atoms are typed with few digits, or are Wannier centres.
_SITE_TOLERANCE = 0.05


def space_group(atoms: Atoms, symprec: float) -> tuple[Array, Array, Array]:
    """Rotations and translations of fractional coordinates, and the Cartesian rotations.

    The last come from the averaged metric, so that they form an exact group in a rounded cell.
    """
    import spglib

    cell = np.array(atoms.cell.complete())
    structure = (cell.tolist(), atoms.get_scaled_positions().tolist(), atoms.numbers.tolist())
    message = f"spglib finds no symmetry at symprec={symprec:g}: check for overlapping atoms."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            found = spglib.get_symmetry(structure, symprec)
        except getattr(spglib, "SpglibError", ()) as error:
            raise ValueError(message) from error
    if found is None:
        raise ValueError(message)
    rotations, translations = np.array(found["rotations"], int), np.array(found["translations"])
    # An operation can't turn a periodic direction into an open one.
    keep = ~rotations[:, atoms.pbc[:, None] != atoms.pbc].any(axis=1)
    rotations, translations = rotations[keep], translations[keep]
    root = np.linalg.cholesky(np.mean(rotations.swapaxes(1, 2) @ cell @ cell.T @ rotations, axis=0))
    ideal = root @ nearest_unitary(np.linalg.solve(root, cell))
    return rotations, translations, ideal.T @ rotations @ np.linalg.inv(ideal.T)


@dataclass(frozen=True, eq=False)
class Action:
    """The orbitals of a crystal, as far as rotations need to know them."""

    crystal: Crystal
    cell: Array
    #: (n, 16): each orbital in the Cartesian harmonics.
    vectors: Array
    #: Orbitals mix only within a site and a radial function.
    families: list[Array]

    @classmethod
    def on(cls, crystal: Crystal, atoms: Atoms) -> "Action":
        orbitals = crystal.hamiltonian.orbitals
        vectors = [angular_vector(orbital) for orbital in orbitals]
        for orbital, vector, site in zip(orbitals, vectors, crystal.sites, strict=True):
            if vector is None or np.isnan(site).any():
                raise ValueError(
                    f"It is not known how the orbital {orbital.name!r} turns, or where it lies. "
                    "Symmetry needs s, p, d, f or hybrid orbitals on known sites: give orbitals=."
                )
        radial = np.array([orbital.name.partition("#")[2] for orbital in orbitals])
        near = np.linalg.norm(crystal.sites[:, None] - crystal.sites, axis=-1) < _SITE_TOLERANCE
        first = (near & (radial[:, None] == radial)).argmax(axis=1)
        families = [np.flatnonzero(first == each) for each in np.unique(first)]
        return cls(crystal, np.array(atoms.cell.complete()), np.array(vectors), families)

    def turned(self, rotation: Array, translation: Array, cartesian: Array) -> Hoppings | None:
        """g H g⁻¹, or None if g takes an orbital out of the model.

        With g|a, R⟩ = Σ_b |b, W R + L_a⟩ D_ba: H′(W R + L_a′ − L_a) = D H_aa′(R) D†.
        """
        orbitals, count = self.crystal.hamiltonian.orbitals, len(self.vectors)
        heads = [family[0] for family in self.families]
        radial = np.array([orbitals[head].name.partition("#")[2] for head in heads])
        scaled = self.crystal.sites[heads] @ np.linalg.inv(self.cell)
        offsets = (scaled @ rotation.T + translation)[:, None] - scaled
        distances = np.linalg.norm((offsets - np.rint(offsets)) @ self.cell, axis=-1)
        distances[radial[:, None] != radial] = np.inf
        overlaps = self.vectors @ harmonics_rotation(cartesian) @ self.vectors.T
        matrix: Array = np.zeros((count, count))
        images: Array = np.zeros((count, 3), int)
        for source, target in enumerate(distances.argmin(axis=1)):
            rows, columns = self.families[target], self.families[source]
            block = overlaps[np.ix_(rows, columns)]
            if distances[source, target] > 2 * _SITE_TOLERANCE or len(rows) != len(columns):
                return None
            if not np.allclose(block.T @ block, np.eye(len(rows)), atol=1e-4):
                return None
            matrix[np.ix_(rows, columns)] = nearest_unitary(block)
            images[columns] = np.rint(offsets[source, target])
        if self.crystal.hamiltonian.spin == "spinor":
            matrix, images = np.kron(spin_rotation(cartesian), matrix), np.tile(images, (2, 1))
        table = self.crystal.hoppings
        table = rehomed(Hoppings(table.translations @ rotation.T, table.blocks), images)
        return in_basis(table, dagger(matrix))

    def reversed(self, table: Hoppings, antiunitary: bool, swaps_spins: bool) -> Hoppings:
        """Complex conjugation (with iσ_y for spinors), and the exchange of a pair's channels."""
        blocks = table.blocks.conj() if antiunitary else table.blocks
        table = Hoppings(table.translations, blocks[::-1] if swaps_spins else blocks)
        if antiunitary and self.crystal.hamiltonian.spin == "spinor":
            return in_basis(table, np.kron((1j * PAULI[1]).real, np.eye(len(self.vectors))))
        return table
