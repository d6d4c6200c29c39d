"""The frozen outcome of a calculation. Matrices run over spin-orbitals, all up before all down."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ase_gutzwiller.atom.harmonics import GROUPS, is_whole_shell
from ase_gutzwiller.atom.multiplets import LETTERS, SUPERSCRIPTS, half_integer, multiplet_weights
from ase_gutzwiller.atom.operators import spin_moment
from ase_gutzwiller.atom.terms import term_spaces
from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.embedding.valences import edge_weights
from ase_gutzwiller.engine.self_energy import checked_energies, inverse_propagator
from ase_gutzwiller.engine.variables.ghosts import GhostShell, low_energy_modes
from ase_gutzwiller.engine.variables.nambu import nambu_matrix
from ase_gutzwiller.numerics.arrays import Array, frozen

Key = TypeVar("Key")
Value = TypeVar("Value")

_SHOWN_SHELLS = 8


class FrozenMap(Mapping[Key, Value]):
    """A read-only dict that pickles."""

    def __init__(self, items: Mapping[Key, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Key) -> Value:
        if key not in self._items:
            raise KeyError(f"{key!r} is not one of {list(self._items)}")
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class Frozen:
    """Makes the arrays of a frozen dataclass read-only, also after unpickling."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, frozen(value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class ShellResult(Frozen):
    """One correlated shell of one atom."""

    #: The atom's index and element; 0 and "" for a model lattice.
    atom: int
    element: str
    orbitals: tuple[str, ...]
    #: Moments of the correlated state, Cartesian vectors in μB.
    spin_moment: Array
    orbital_moment: Array
    #: r, with quasi-particle rows and physical columns. It is zero on Mott-localised modes. With
    #: ghosts, quasi-particle matrices have B rows for each spin-orbital.
    renormalisation: Array
    #: Z = (1 − ∂Σ/∂ω)⁻¹ at the Fermi level: r†r without ghosts, with the anomalous part of r.
    quasiparticle_weight: Array
    #: η in eV, on the scale of the eigenvalues.
    onsite_energies: Array
    #: ⟨c†_b c_a⟩ in the correlated state and in the Slater determinant.
    density_matrix: Array
    quasiparticle_density_matrix: Array
    #: The coefficient of l·s in η, in eV; 0 without spin-orbit coupling.
    effective_zeta: float
    #: The anomalous parts of r and of η (Δ, in eV), and the physical ⟨c_b c_a⟩. All are zero
    #: without pairing.
    anomalous_renormalisation: Array
    gap_matrix: Array
    pair_amplitude: Array
    _atomic: AtomicState
    #: r†ρr: the part of the density matrix that the quasi-particles carry.
    _itinerant: Array
    #: The model's on-site block with ζ l·s, which Σ leaves out.
    _levels: Array
    _fermi_level: float
    #: With ghosts or at a temperature, what starts another calculation from this one.
    _ghosts: GhostShell | None = None
    #: The projector (n, n) on the site's eg orbitals, or the reason why it has none. None where
    #: the orbitals' names tell.
    _eg: Array | str | None = None

    @property
    def occupation(self) -> float:
        """The mean number of electrons."""
        return float(np.trace(self.density_matrix).real)

    def self_energy(self, energies: ArrayLike) -> Array:
        """Σ in eV at real or complex energies from the Fermi level; shape (energy, 2n, 2n).

        It leaves out the model's own levels, and includes the double counting and any held
        quantity's field. With pairing it is the normal part.
        """
        values, size = checked_energies(energies), len(self._levels)
        inverse = inverse_propagator(*self._from_fermi_level, values)[:, :size, :size]
        return (values[:, None, None] + self._fermi_level) * np.eye(size) - self._levels - inverse

    @property
    def _from_fermi_level(self) -> tuple[Array, Array]:
        """η − μ and r; with pairing, over particles and holes."""
        eta = self.onsite_energies - self._fermi_level * np.eye(len(self.onsite_energies))
        r, anomalous = self.renormalisation, self.anomalous_renormalisation
        if not self.pair_amplitude.any():
            return eta, r
        doubled = np.block([[r, anomalous], [anomalous.conj(), r.conj()]])
        return nambu_matrix(eta, self.gap_matrix), doubled

    @cached_property
    def _low_energy_levels(self) -> Array:
        """η; with ghosts, that of the modes near the Fermi level, (2n, 2n)."""
        eta, r = self.onsite_energies, self.renormalisation
        return low_energy_modes(eta, r, self._fermi_level, self._ghosts)[0]

    @property
    def _is_localised(self) -> bool:
        """Whether a partly filled orbital has Z = 0, or there is no Z at all."""
        if self._ghosts is not None:
            return bool(self._ghosts.localised.any())
        if len(self.renormalisation) > len(self._levels):
            return False
        weights, orbitals = np.linalg.eigh(self.renormalisation @ self.renormalisation.conj().T)
        flat = orbitals[:, weights < 1e-9]
        filling = np.linalg.eigvalsh(flat.conj().T @ self.quasiparticle_density_matrix @ flat)
        return bool(weights[-1] < 1e-9 or (np.abs(filling - 0.5) < 0.499).any())

    @property
    def crystal_field(self) -> float | None:
        """η(t2g) − η(eg) in eV, averaged over spin, along the cubic axes of the site.

        None unless the shell has both kinds, and None with a warning if its site has not.
        """
        t2g, eg = (np.diag(1.0 * np.isin(self.orbitals, GROUPS[kind])) for kind in ("t2g", "eg"))
        if not (t2g.any() and eg.any()):
            return None
        if isinstance(self._eg, str):
            warnings.warn(
                f"{self.element}{self.atom} has no crystal_field: {self._eg}. Its levels are the "
                "eigenvalues of onsite_energies.",
                stacklevel=2,
            )
            return None
        if self._eg is not None:
            t2g, eg = t2g + eg - self._eg, self._eg
        difference = np.kron(np.eye(2) / 2, t2g / t2g.trace() - eg / eg.trace())
        return float(np.vdot(difference, self._low_energy_levels).real)

    @property
    def exchange_splittings(self) -> Mapping[str, float]:
        """η(minority) − η(majority) in eV, for each orbital."""
        spin = spin_moment(len(self.orbitals))
        direction = np.einsum("xab,ba->x", spin, self.density_matrix).real
        length = float(np.linalg.norm(direction))
        along = np.tensordot(direction / length if length > 1e-9 else np.eye(3)[2], spin, 1)
        splittings = -np.diag(along @ self._low_energy_levels).real.reshape(2, -1).sum(axis=0)
        return FrozenMap(dict(zip(self.orbitals, splittings.tolist(), strict=True)))

    @property
    def valence_probabilities(self) -> Array:
        """The probability of each electron number 0…2n."""
        return frozen(self._atomic.valence_probabilities)

    @property
    def valences(self) -> tuple[int, int]:
        """The lowest and the highest electron number that the shell was allowed."""
        window = self._atomic.window or range(2 * len(self.orbitals) + 1)
        return window[0], window[-1]

    @property
    def edge_weight(self) -> float:
        """The probability of the `valences` beyond which others were left out."""
        return sum(edge_weights(self.valence_probabilities, self._atomic.window))

    @cached_property
    def multiplet_probabilities(self) -> Mapping[int, Mapping[str, float]]:
        """The probability of each J multiplet, by electron number and name: `[1]["²F5/2"]`."""
        if not is_whole_shell(self.orbitals):
            raise ValueError(
                "Only a whole s, p, d or f shell has L and J. Use term_probabilities for "
                f"{', '.join(self.orbitals)}."
            )
        return self._by_name(lambda s, ell, j: SUPERSCRIPTS[s + 1] + LETTERS[ell] + half_integer(j))

    @cached_property
    def _multiplet_weights(self) -> dict[int, dict[tuple[int, int, int], float]]:
        names, atomic = self.orbitals, self._atomic
        return multiplet_weights(names, atomic.orbitals, atomic.many_body, is_whole_shell(names))

    def _by_name(self, name: Callable[[int, int, int], str]) -> Mapping[int, Mapping[str, float]]:
        found: dict[int, dict[str, float]] = {number: {} for number in self._multiplet_weights}
        for number, weights in self._multiplet_weights.items():
            for key, weight in weights.items():
                found[number][name(*key)] = found[number].get(name(*key), 0.0) + weight
        return FrozenMap({number: FrozenMap(terms) for number, terms in found.items()})

    @cached_property
    def term_probabilities(self) -> Mapping[int, Mapping[str, float]]:
        """The probability of each term, by electron number and name: `[8]["³F"]`.

        A shell of more than five orbitals lists only the valences that have any weight.
        """
        if len(self.orbitals) > 5 and is_whole_shell(self.orbitals):
            return self._by_name(lambda s, ell, j: SUPERSCRIPTS[s + 1] + LETTERS[ell])
        if len(self.orbitals) > 5:
            return self._by_name(lambda s, ell, j: f"S={half_integer(s)}")
        many_body = self._atomic.many_body.toarray()
        found: dict[int, dict[str, float]] = {}
        for number, name, states, vectors in term_spaces(self.orbitals, self._atomic.orbitals):
            weight = np.vdot(vectors, many_body[np.ix_(states, states)] @ vectors).real
            found.setdefault(number, {})[name] = max(float(weight), 0.0)
        return FrozenMap({number: FrozenMap(terms) for number, terms in found.items()})

    def __repr__(self) -> str:
        weights = np.linalg.eigvalsh(self.quasiparticle_weight)
        place = f"{self.element} {self.atom}: " if self.element else ""
        return (
            f"<ShellResult {place}{' '.join(self.orbitals)}, occupation {self.occupation:.4f}, "
            f"spin moment {np.linalg.norm(self.spin_moment):.4f}, "
            f"Z {weights[0]:.4f} to {weights[-1]:.4f}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result(Frozen):
    """A converged variational ground state. Energies are in eV for the cell."""

    correlator: str
    #: Kinetic plus local energy, less double counting.
    energy: float
    #: `energy` with the smearing's −TS: the quantity that is least.
    free_energy: float
    #: Named parts that add up to `energy`.
    energy_terms: Mapping[str, float]
    fermi_level: float
    #: The field that holds each constrained quantity O, which enters as +field·O.
    constraint_fields: Mapping[str, float]
    shells: tuple[ShellResult, ...]
    #: The lowest Bogoliubov energy; 0 without pairing.
    smallest_gap: float
    #: The normal state's free energy less this one's; None if the normal state did not converge.
    condensation_energy: float | None
    _: KW_ONLY
    #: The physical temperature in eV; 0 without one.
    kT: float = 0.0
    #: An estimate of how far selected CI and valence windows leave the energy too high, in eV.
    truncation_error: float = 0.0

    @property
    def entropy(self) -> float:
        """The entropy of the cell at the temperature `kT`, in units of k_B."""
        if not self.kT:
            raise ValueError("Only a state at a temperature has an entropy: pass kT=.")
        return (self.energy - self.free_energy) / self.kT

    @property
    def _is_localised(self) -> bool:
        return not self.smallest_gap and any(each._is_localised for each in self.shells)

    @property
    def _has_ghosts(self) -> bool:
        return any(len(each.renormalisation) > len(each._levels) for each in self.shells)

    @property
    def _ghost_shells(self) -> dict[tuple[int, tuple[str, ...]], GhostShell]:
        return {(s.atom, s.orbitals): s._ghosts for s in self.shells if s._ghosts is not None}

    def _check_zero_temperature(self) -> None:
        if self.kT:
            raise ValueError(
                "At a temperature the chemical potential has no jump, so there is no charge_gap. "
                "Leave out kT=, or read the gap from the spectral function."
            )

    def _shell_matrices(self) -> dict[tuple[int, tuple[str, ...]], Array]:
        """(η, r, ρ) of each shell."""
        return {
            (each.atom, each.orbitals): np.array(
                [each.onsite_energies, each.renormalisation, each.quasiparticle_density_matrix]
            )
            for each in self.shells
        }

    def __str__(self) -> str:
        return summary(self)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.correlator}: energy {self.energy:.6f} eV, "
            f"free energy {self.free_energy:.6f} eV, {len(self.shells)} shell(s)>"
        )


def summary(result: Result) -> str:
    """A few readable tables."""
    rows = [(name.replace("_", " "), value) for name, value in result.energy_terms.items() if value]
    rows += [("Energy", result.energy), ("Free energy", result.free_energy)]
    rows += [("Fermi level", result.fermi_level)]
    if result.smallest_gap:
        rows += [("Smallest gap", result.smallest_gap)]
    if result.condensation_energy:
        rows += [("Condensation", result.condensation_energy)]
    if result.truncation_error:
        rows += [("Truncation error", result.truncation_error)]
    lines = [f"{name:<18}{value:16.8f} eV" for name, value in rows]
    if result.kT:
        lines.append(f"{'Entropy':<18}{result.entropy:16.8f} k_B at kT = {result.kT:g} eV")
    if result._is_localised and not result.kT:
        lines.append(
            "Orbitals with Z = 0 are Mott-localised. Their flat bands show no gap: see charge_gap."
        )
    for shell in result.shells[:_SHOWN_SHELLS]:
        lines += ["", *_shell_lines(shell)]
    if len(result.shells) > _SHOWN_SHELLS:
        lines += ["", f"… and {len(result.shells) - _SHOWN_SHELLS} more shells."]
    return "\n".join(lines)


def _shell_lines(shell: ShellResult) -> list[str]:
    place = f" on atom {shell.atom} ({shell.element})" if shell.element else ""
    lines = [f"Shell{place}: {shell.occupation:.5f} electrons"]
    for name, vector in (("spin", shell.spin_moment), ("orbital", shell.orbital_moment)):
        if np.abs(vector).max() > 5e-6:
            lines.append(f"  {name} moment ({', '.join(f'{x:z.5f}' for x in vector)}) μB")
    width = max(8, *(len(name) + 1 for name in shell.orbitals))
    lines.append(f"  {'orbital':<{width}}     n up   n down     Z up   Z down   η up/eV η down/eV")
    matrices = shell.density_matrix, shell.quasiparticle_weight, shell._low_energy_levels
    columns = np.array([np.diag(matrix).real for matrix in matrices]).reshape(6, -1)
    for name, row in zip(shell.orbitals, columns.T, strict=True):
        numbers = [f"{x:z9.5f}" for x in row[:4]] + [f"{x:z10.5f}" for x in row[4:]]
        lines.append(f"  {name:<{width}}{''.join(numbers)}")
    valences = [f"{n}: {p:.4f}" for n, p in enumerate(shell.valence_probabilities) if p > 5e-5]
    lines.append("  valences  " + "  ".join(valences))
    if shell._atomic.window is not None:
        low, high = shell.valences
        lines.append(
            f"  window    {low} to {high}, with a weight of {shell.edge_weight:.1e} at its edges"
        )
    return lines
