"""Whether "t2g" and "eg" are what they say: the cubic axes of a site, against its orbitals' own.

A site's crystal field is a symmetric matrix over its five d orbitals. In a cubic site its part of
angular momentum 4 is a multiple of P − 2/5, where P projects on eg. The cubic axes are those in
which that form fits best. The part of angular momentum 2, as from a Jahn–Teller distortion or a
surface, has no say.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.harmonics import (
    GROUPS,
    QUADRATIC_FORMS,
    angular_momentum,
    orbital_rotations,
    real_harmonics,
    rotation_matrix,
)
from ase_gutzwiller.atom.terms import cubic_rotations
from ase_gutzwiller.crystal.parameters import Parameters, follows_atoms
from ase_gutzwiller.crystal.placement import Placement, place_shells
from ase_gutzwiller.crystal.sites import keeps_interaction, orbital_map
from ase_gutzwiller.engine.result import ShellResult
from ase_gutzwiller.models.bonds import find_bonds
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.models.wannier.model import WannierModel
from ase_gutzwiller.numerics.arrays import Array, frozen, largest
from ase_gutzwiller.zone.symmetry import Operation

_D = GROUPS["d"]
_EG = np.diag(1.0 * np.isin(_D, GROUPS["eg"]))
_CUBIC_TERM = (_EG - 0.4 * np.eye(5)) / 1.2**0.5
#: The share of the wrong kind that an orbital may hold. A turn by 6.5° gives it, and thermal motion
#: stays below it.
_MIXED = 0.05
#: A site is roughly cubic if the cubic term is this share of its field of angular momentum 4. A
#: square gives 0.85; a line of atoms, or hcp, at most 0.58.
_ROUGHLY_CUBIC = 0.7
#: Below this share along the orbitals' own axes, t2g and eg have little to do with the site.
_UNRELATED = 0.4
#: A site is cubic if the term is this share of its whole field, which leaves 5 % of the splitting.
_CUBIC = 1 - 0.05**2
#: In eV, or in the σ bonds of nearest neighbours: a weaker field singles out no axes.
_WEAK = 0.05
#: In Å: no ligand lies further away.
LIGAND_REACH = 4.5


@dataclass(frozen=True, eq=False)
class _Field:
    """A crystal field (5, 5), between an atom's own d orbitals."""

    matrix: Array

    @cached_property
    def rank_four(self) -> Array:
        lower = _lower_ranks()
        return self.matrix - (lower.T @ (lower @ self.matrix.ravel())).reshape(5, 5)

    @property
    def strength(self) -> float:
        return float(np.linalg.norm(self.rank_four))

    def share(self, axes: Array) -> float:
        """How much of `rank_four` is the cubic term along these axes."""
        return float(np.vdot(_along(axes, _CUBIC_TERM), self.rank_four) / self.strength) ** 2

    @property
    def is_cubic(self) -> bool:
        whole = np.linalg.norm(self.matrix - self.matrix.trace() / 5 * np.eye(5))
        return bool(self.share(self.axes) * (self.strength / whole) ** 2 > _CUBIC)

    @cached_property
    def axes(self) -> Array:
        """The cubic axes as rows, in the orbitals' frame; of the 24 choices the least turned."""
        from scipy.spatial.transform import Rotation

        # eg is the upper or the lower pair of levels, and its members have the cubic axes.
        levels = np.linalg.eigh(self.rank_four)[1]
        angles = np.arange(6) * np.pi / 18
        mixtures = np.array([np.cos(angles), np.sin(angles)])
        members = np.hstack([levels[:, :2] @ mixtures, levels[:, 3:] @ mixtures])
        trials = np.linalg.eigh(np.tensordot(members.T, QUADRATIC_FORMS, 1))[1].swapaxes(1, 2)
        axes = max(trials, key=self.share)
        axes = axes * np.sign(np.linalg.det(axes))
        generators = (-1j * angular_momentum(2)).real
        for _ in range(40):
            # A Gauss–Newton step. The three slopes are orthogonal, and equally long.
            term = _along(axes, _CUBIC_TERM)
            slopes = generators @ term - term @ generators
            scale = np.vdot(term, self.rank_four) * np.vdot(slopes[0], slopes[0])
            step = np.tensordot(slopes, self.rank_four, 2) / scale
            axes = axes @ Rotation.from_rotvec(step).as_matrix().T
            if largest(step) < 1e-12:
                break
        choices = cubic_rotations() @ axes
        return choices[choices.trace(axis1=1, axis2=2).round(6).argmax()]


@cache
def _lower_ranks() -> Array:
    """Orthonormal rows (6, 25) that span the fields of angular momentum 0 and 2."""
    products = angular_momentum(2)[:, None] @ angular_momentum(2)
    return frozen(np.linalg.svd(products.real.reshape(9, 25))[2][:6])


def _along(axes: Array, matrix: Array) -> Array:
    """A matrix between the d orbitals along `axes`, written between those along x, y and z."""
    turn = rotation_matrix(2, axes.T)
    return turn @ matrix @ turn.T


def _d_orbitals(hamiltonian: TightBinding) -> dict[int, Array]:
    """The five d orbitals of each atom that has them all, with one set of axes."""
    found: dict[int, dict[str, int]] = {}
    for index, orbital in enumerate(hamiltonian.orbitals):
        if orbital.atom is not None and orbital.name in _D:
            found.setdefault(orbital.atom, {})[orbital.name] = index
    rows = {atom: [own[name] for name in _D] for atom, own in found.items() if len(own) == 5}
    return {
        atom: np.array(own)
        for atom, own in rows.items()
        if np.ptp([hamiltonian.orbitals[index].axes for index in own], axis=0).max() < 1e-6
    }


def _fields(
    atoms: Atoms, hamiltonian: TightBinding, model: Model, chosen: set[int], weak: float = _WEAK
) -> dict[int, _Field]:
    """The fields of the chosen atoms, where they have a whole d shell and it is split."""
    rows = {atom: own for atom, own in _d_orbitals(hamiltonian).items() if atom in chosen}
    if not rows:
        return {}
    if isinstance(model, WannierModel):
        # Its structure may lack the ligands, and its functions may have turned while localising.
        fields = {atom: _model_field(hamiltonian, own) for atom, own in rows.items()}
    else:
        bonds, fields = find_bonds(atoms, LIGAND_REACH, 0.0), {}
        for atom, own in rows.items():
            vectors = bonds.vectors[bonds.first == atom] @ hamiltonian.orbitals[own[0]].axes.T
            fields[atom] = _ligand_field(vectors)
    return {atom: field for atom, field in fields.items() if field.strength > weak}


def _ligand_field(vectors: Array) -> _Field:
    """σ bonds to the nearest neighbours, which fall off as hoppings do: angular overlap."""
    lengths = np.linalg.norm(vectors, axis=1)
    ratios = lengths.min(initial=np.inf) / lengths
    harmonics = real_harmonics(2, vectors / lengths[:, None])
    # Bonds fade out, so that the axes turn smoothly as one grows.
    fades = np.sin(np.pi / 2 * np.interp(ratios, (0.72, 0.8), (0, 1))) ** 2
    return _Field(harmonics.T * (ratios**6 * fades) @ harmonics)


def ligand_axes(vectors: Array) -> Array | None:
    """The cubic axes, as rows, of a site with these bonds (bond, 3); None if far from cubic."""
    field = _ligand_field(vectors)
    is_cubic = field.strength > _WEAK and field.share(field.axes) > _ROUGHLY_CUBIC
    return field.axes if is_cubic else None


def _model_field(hamiltonian: TightBinding, rows: Array) -> _Field:
    """The on-site block or the root of the hoppings' second moment, whichever is split more."""
    count, sets = len(hamiltonian.orbitals), len(hamiltonian.blocks)
    spins = hamiltonian.blocks.shape[-1] // count
    blocks = hamiltonian.blocks.reshape(sets, -1, spins, count, spins, count)[:, :, :, rows]
    home = ~hamiltonian.translations.any(axis=1)
    onsite = np.einsum("crsasb->ab", blocks[:, home][..., rows]).real / (sets * spins)
    blocks[:, np.flatnonzero(home)[:, None], :, :, :, rows] = 0
    hoppings = np.moveaxis(blocks, 3, 0).reshape(5, -1)
    values, vectors = np.linalg.eigh((hoppings @ hoppings.conj().T).real / (sets * spins))
    widths = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return max(_Field(onsite), _Field(widths), key=lambda field: field.strength)


def _holds_d(placement: Placement) -> bool:
    return set(placement.shell.orbitals) <= set(_D)


def _is_split(placement: Placement, restricted: bool) -> bool:
    """Whether the energy depends on which of the d orbitals are t2g and which eg."""
    names = set(placement.shell.orbitals)
    if names != set(_D):
        return names in (set(GROUPS["t2g"]), set(GROUPS["eg"]))
    return restricted or not is_isotropic(placement)


def is_isotropic(placement: Placement) -> bool:
    # A turn that no point group has.
    turn = np.linalg.qr(np.array([[1.0, 2, 3], [-2, 1, 5], [4, 0, 1]]))[0]
    block = orbital_rotations(placement.shell.orbitals, turn[None])[0]
    return keeps_interaction(block, placement.tensor)


def _mixing(placement: Placement, axes: Array) -> float:
    """The largest share of the wrong kind in one of the shell's orbitals, given the cubic axes."""
    own = np.isin(_D, placement.shell.orbitals)
    if own.all() or _is_split(placement, restricted=False):
        return _wrong_share(axes)
    # Single orbitals may be of either kind, but not of both.
    return float(np.linalg.norm(_along(axes, _EG)[np.ix_(own, ~own)], 2) ** 2)


def _wrong_share(axes: Array) -> float:
    """The largest share of t2g in an eg orbital along x, y and z, given the cubic axes."""
    return float(1 - np.linalg.eigvalsh(_EG @ _along(axes, _EG) @ _EG)[3])


def in_cubic_axes(
    atoms: Atoms, hamiltonian: TightBinding, parameters: Parameters
) -> tuple[TightBinding, list[str]]:
    """A Wannier Hamiltonian with the d orbitals of cubic sites along their axes, if it matters.

    Axes that the user gave stay, and so do those of a distance-dependent set: forces would have to
    follow them, and the least displacement makes a site's axes a matter of choice.
    """
    model = parameters.model
    if not isinstance(model, WannierModel) or (crystal := model.atoms) is None:
        return hamiltonian, []
    with_axes = {
        crystal.symbols[each.atom]
        for each in model.orbitals
        if each.atom is not None and each.name in _D and largest(each.axes - np.eye(3)) > 1e-9
    }
    placements = {
        each.atom: each
        for each in place_shells(atoms, hamiltonian, parameters)
        if each.shell.element not in with_axes and _is_split(each, parameters.restricted)
    }
    turns = {
        atom: field.axes
        for atom, field in _fields(atoms, hamiltonian, model, set(placements)).items()
        # The noise of a localisation turns the axes by less than this 1°.
        if field.share(np.eye(3)) < 1 - 1e-3
        and field.is_cubic
        and _mixing(placements[atom], field.axes) > 1e-3
    }
    if not turns:
        return hamiltonian, []
    orbitals, blocks = list(hamiltonian.orbitals), hamiltonian.blocks.copy()
    d_orbitals = _d_orbitals(hamiltonian)
    for atom, axes in turns.items():
        rows, turn = d_orbitals[atom], rotation_matrix(2, axes.T)
        for index in rows:
            orbitals[index] = replace(orbitals[index], axes=frozen(axes @ orbitals[index].axes))
        for first in range(0, blocks.shape[-1], len(orbitals)):
            blocks[..., first + rows] = blocks[..., first + rows] @ turn
            blocks[..., first + rows, :] = turn.T @ blocks[..., first + rows, :]
    first, listed = min(turns), _listed([placements[atom] for atom in turns])
    note = (
        f"The d orbitals of {listed} are turned to the cubic axes of their site, so that t2g and "
        f"eg are what they say. On atom {first}, x, y and z lie along "
        f"{_rows(orbitals[d_orbitals[first][0]].axes, 4)}."
    )
    return replace(hamiltonian, orbitals=tuple(orbitals), blocks=blocks), [note]


def check_axes(
    atoms: Atoms,
    hamiltonian: TightBinding,
    placements: Sequence[Placement],
    parameters: Parameters,
    operations: Sequence[Operation],
) -> list[str]:
    """Warn if the energy depends on orbitals that their site contradicts; note if only names do.

    `operations` are symmetries of the crystal, which the shells need not have.
    """
    model, restricted = parameters.model, parameters.restricted
    examples = {each.kind: each for each in placements}
    split = {kind for kind, each in examples.items() if _is_split(each, restricted)}
    directed = split | {kind for kind, each in examples.items() if not is_isotropic(each)}
    dependent = [each for each in placements if each.kind in directed]
    broken, anisotropic = _lacking_symmetry(dependent, operations)
    if cut := [
        each for each in placements if each in broken and each.shell.orbitals[0] in GROUPS["f"]
    ]:
        raise ValueError(
            f"The symmetry of {_listed(cut)} mixes the shell's {', '.join(cut[0].shell.orbitals)} "
            'with other f orbitals, so they are no shell of their own. Correlate the whole "f" '
            "shell, or a set that the site's rotations keep."
        )
    on_d = [each for each in placements if _holds_d(each)]
    fields = _fields(atoms, hamiltonian, model, {each.atom for each in on_d})
    shares = {each: fields[each.atom].share(np.eye(3)) for each in on_d if each.atom in fields}

    def is_turned(each: Placement) -> bool:
        # Most sites are plainly aligned, and need no fit.
        if each not in broken and shares[each] > 1 - _MIXED:
            return False
        field, limit = fields[each.atom], 1e-9 if each in broken else _MIXED
        return field.share(field.axes) > _ROUGHLY_CUBIC and _mixing(each, field.axes) > limit

    turned, notes = [each for each in shares if is_turned(each)], []
    if wrong := [each for each in turned if each.kind in directed]:
        worst = max(_mixing(each, fields[each.atom].axes) for each in wrong)
        involved = {each.atom: fields[each.atom] for each in shares if each.kind in directed}
        remedies = [*_turning(hamiltonian, model, involved), _avoiding(wrong[0], restricted)]
        _warn(
            f"The d orbitals of {_listed(wrong)} don't lie along the cubic axes of their "
            f"site, so t2g and eg are mixed by up to {100 * worst:.3g} %. To mend that, "
            f"{'; or '.join(remedies)}."
        )
    elif wrong := [
        each
        for each in dependent
        if each.kind in split and (each in broken or shares.get(each, 1) < _UNRELATED)
    ]:
        _warn(
            f"The site of {_listed(wrong)} is not cubic, and its d orbitals don't fall into "
            f"t2g and eg. To do without those, {_avoiding(wrong[0], restricted)}."
        )
    elif broken and follows_atoms(model):
        _warn(
            "A shell has less symmetry than the crystal. In a distance-dependent set its orbitals "
            "refer to the Cartesian axes and don't turn with the cell: check the cell's "
            "orientation, or correlate a whole p or d shell with Slater(U, J)."
        )
    elif anisotropic:
        notes.append(
            f"A shell has less symmetry than the crystal: on {_listed(anisotropic)}, Kanamori's "
            "U_prime singles out orbitals that symmetry mixes. Leave it out to keep the symmetry."
        )
        if follows_atoms(model):
            _warn(notes.pop())
    if named := [each for each in turned if each.kind not in directed]:
        notes.append(
            f"The d orbitals of {_listed(named)} don't lie along the cubic axes of their site. The "
            "energy does not depend on that, and crystal_field refers to the cubic axes, but all "
            "that goes by an orbital's name does not."
        )
    return notes


def with_cubic_orbitals(
    shells: Sequence[ShellResult], atoms: Atoms, hamiltonian: TightBinding, model: Model
) -> tuple[ShellResult, ...]:
    """The shells, each with the eg orbitals of its site, to which `crystal_field` refers."""
    chosen = {
        shell.atom
        for shell in shells
        if all(set(shell.orbitals) & set(GROUPS[kind]) for kind in ("t2g", "eg"))
    }
    # However weak a field is, the splitting that it makes refers to its axes.
    fields = _fields(atoms, hamiltonian, model, chosen, weak=1e-6)
    return tuple(
        replace(shell, _eg=_eg_of(shell.orbitals, fields[shell.atom]))
        if shell.atom in fields
        else shell
        for shell in shells
    )


def _eg_of(orbitals: Sequence[str], field: _Field) -> Array | str | None:
    """As `ShellResult` has it."""
    if field.share(np.eye(3)) > 1 - 1e-12:
        return None
    if field.share(field.axes) < _ROUGHLY_CUBIC:
        return "its site is not cubic, so its d orbitals don't fall into t2g and eg"
    own = 1.0 * (np.array(orbitals)[:, None] == _D)
    projector = own @ _along(field.axes, _EG) @ own.T
    if own.sum() == len(_D):
        return projector
    if largest(np.diag(projector - own @ _EG @ own.T)) > _MIXED:
        return "its orbitals don't lie along the cubic axes of their site"
    return None


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _lacking_symmetry(
    placements: Sequence[Placement], operations: Sequence[Operation]
) -> tuple[set[Placement], list[Placement]]:
    """The shells whose choice of orbitals some rotation changes, and those whose interaction only.

    In a whole d shell the choice is that of t2g and eg.
    """
    find = {(each.atom, each.kind): each for each in placements}
    broken, anisotropic = set(), set()
    for operation in {each.rotation.tobytes(): each for each in operations}.values():
        for each in placements:
            block = orbital_map(operation, each, find[operation.atom_map[each.atom], each.kind])
            is_eg = np.isin(each.shell.orbitals, GROUPS["eg"])
            # The rotations of a rounded cell are off by its last digit, which must raise no alarm.
            mixes = set(each.shell.orbitals) == set(_D) and largest(block[is_eg][:, ~is_eg]) > 1e-3
            if mixes or largest(block.T @ block - np.eye(len(block))) > 1e-7:
                broken.add(each)
            elif not keeps_interaction(block, each.tensor, 1e-3):
                anisotropic.add(each)
    return broken, [each for each in placements if each in anisotropic]


def _avoiding(placement: Placement, restricted: bool) -> str:
    """How to make the energy independent of the orbitals' axes."""
    changes = ['use external_parameters="all"'] * restricted
    if len(placement.orbitals) < 5:
        changes.append("correlate the whole d shell with Slater(U, J)")
    elif not is_isotropic(placement):
        changes.append("leave out U_prime")
    return " and ".join(changes)


def _turning(hamiltonian: TightBinding, model: Model, fields: Mapping[int, _Field]) -> list[str]:
    """How to lay the orbitals of these atoms along their cubic axes, if the model allows that."""
    from scipy.spatial.transform import Rotation

    if isinstance(model, WannierModel):
        return _turning_functions(hamiltonian, model, fields)
    # A set has one frame for all atoms.
    signed = [
        f.rank_four / np.vdot(f.rank_four, _along(f.axes, _CUBIC_TERM)) for f in fields.values()
    ]
    axes = _Field(np.mean(signed, axis=0)).axes
    if any(_wrong_share(field.axes @ axes.T) > _MIXED for field in fields.values()):
        return []
    vector = Rotation.from_matrix(axes).as_rotvec(degrees=True)
    angle = np.linalg.norm(vector)
    # With fewer digits the turned cell would miss its symmetry.
    call = f"rotate({angle:.11g}, {_rows(vector / angle, 11)}, rotate_cell=True)"
    rows = _d_orbitals(hamiltonian)[min(fields)]
    if not follows_atoms(model) and model.atoms is not None:
        # Split levels refer to the old axes.
        if np.ptp(hamiltonian.onsite[0, rows, rows]) > 0:
            return []
        return [
            f"take crystal = model.atoms, call crystal.{call}, and use model.replace(atoms=crystal)"
        ]
    if largest(hamiltonian.orbitals[rows[0]].axes - np.eye(3)) > 1e-9:
        return []
    return [f"turn the structure with atoms.{call}, and any vector moments with it"]


def _turning_functions(
    hamiltonian: TightBinding, model: WannierModel, fields: Mapping[int, _Field]
) -> list[str]:
    """The axes refer to the model's own atoms, of which the calculation's may be a turned copy."""
    own = model._tight_binding(None)
    # A supercell lists the model's orbitals one copy after another.
    rows = _d_orbitals(hamiltonian)
    parents = {atom: own.orbitals[rows[atom][0] % len(own.orbitals)] for atom in fields}
    axes = {
        parent.atom: fields[atom].axes @ parent.axes
        for atom, parent in parents.items()
        if fields[atom].share(fields[atom].axes) > _ROUGHLY_CUBIC
    }
    listed = ", ".join(f"{atom}: {_rows(each, 9)}" for atom, each in axes.items())
    try:
        model.in_harmonics(axes)
    except ValueError:
        return [f"give the d projections these axes, as rows x, y, z by atom: {{{listed}}}"]
    return [f"use model.in_harmonics({{{listed}}})"]


def _rows(values: Array, decimals: int) -> str:
    return str((values.round(decimals) + 0.0).tolist())


def _listed(placements: Sequence[Placement]) -> str:
    labels = list(dict.fromkeys(f"{each.shell.element}{each.atom}" for each in placements))
    return ", ".join(labels[:6]) + ", …" * (len(labels) > 6)
