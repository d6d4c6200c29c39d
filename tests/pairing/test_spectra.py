"""Bogoliubov bands, their weights and the density of states."""

from functools import cache

import numpy as np
import pytest
from ase.dft import DOS
from pairing.lattices import calculator, hubbard
from properties.crystals import mesh
from pymatgen.electronic_structure.core import Spin

from ase_gutzwiller.properties.eigenstates import eigenvalues

U, ELECTRONS = -1.5, 0.7
BROAD = {"name": "gaussian", "width": 0.1}


@cache
def mean_field():
    return hubbard(U, ELECTRONS, correlator="hartree-fock", occupations="tetrahedron")


def bcs_bands(kpts):
    """ξ and E, from the converged gap and chemical potential."""
    state = mean_field().state
    xi = -2 / 3 * np.cos(2 * np.pi * kpts).sum(axis=1) + U * ELECTRONS / 2 - state.fermi_level
    return xi, np.hypot(xi, state.shells[0].gap_matrix[0, 1])


def test_bands_and_weights_are_those_of_bcs_theory():
    calc = mean_field()
    bands = calc.projected_bands("GXMGR")
    xi, size = bcs_bands(bands.path.kpts)
    expected, share = np.stack([-size, size], axis=1), (1 + xi / size) / 2
    assert bands.energies[0] == pytest.approx(expected, abs=1e-6)
    assert calc.band_structure("GXMGR").subtract_reference().energies[0] == pytest.approx(
        expected, abs=1e-6
    )
    assert bands.electron_weights[0, :, 1] == pytest.approx(share, abs=1e-6)
    assert bands.hole_weights[0, :, 0] == pytest.approx(share, abs=1e-6)
    assert bands.select(spin="up") == pytest.approx(bands.electron_weights / 2)


def test_the_dos_is_that_of_the_electrons():
    calc = mean_field()
    dos = calc.projected_dos(occupations=BROAD)
    xi, size = bcs_bands(calc.get_bz_k_points())
    expected = sum(
        np.exp(-(((dos.energies[:, None] - sign * size) / 0.1) ** 2)) @ (1 + sign * xi / size)
        for sign in (1, -1)
    ) / (0.1 * np.pi**0.5 * len(xi))
    assert dos.select() == pytest.approx(expected, abs=1e-5)


def test_tetrahedra_leave_the_gap_empty():
    calc = mean_field()
    dos = calc.projected_dos(kpts=mesh(24))
    total, step = dos.select(), dos.energies[1] - dos.energies[0]
    assert not total[np.abs(dos.energies) < 0.9 * calc.state.smallest_gap].any()
    assert total.sum() * step == pytest.approx(2, abs=5e-3)
    assert total[dos.energies < 0].sum() * step == pytest.approx(ELECTRONS, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["p orbitals", "t2g triplet", "tilted neighbour"])
def test_projections_on_the_wedge_are_those_of_the_zone(name):
    energies = np.arange(-5, 5, 0.04)
    reduced, whole = (
        calc.projected_dos(energies, occupations=BROAD)
        for calc in (calculator(name), calculator(name, symmetry=False))
    )
    for atom, _, orbital in reduced.labels:
        first, second = (dos.select(orbital, atom=atom, spin=(1, 0, 1)) for dos in (reduced, whole))
        assert first == pytest.approx(second, abs=1e-4)
        assert first.sum() * 0.04 == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", ["p orbitals", "magnetic neighbour", "magnetic spinor model"])
def test_ase_occupations_count_the_electrons_of_the_determinant(name):
    calc = calculator(name)
    state = calc.state
    count = sum(
        weight * calc.get_occupation_numbers(k, spin).sum()
        for spin in range(calc.get_number_of_spins())
        for k, weight in enumerate(calc.get_k_point_weights())
    )
    moved = sum(np.trace(s.quasiparticle_density_matrix - s.density_matrix) for s in state.shells)
    assert count == pytest.approx(state.electrons + moved.real, abs=2e-6)


def test_ase_counts_every_level_as_an_electron_and_as_a_hole():
    calc = mean_field()
    dos = DOS(calc, width=0.1, window=(-2, 2), npts=101)
    electrons = calc.projected_dos(dos.get_energies(), occupations=BROAD).select()
    assert dos.get_dos() == pytest.approx(electrons + electrons[::-1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t2g singlet", "t2g spin-orbit"])
def test_pymatgen_has_the_gap_and_the_electron_weights(name):
    calc = calculator(name)
    bands, orbitals = calc.pymatgen_band_structure("GXMGR"), 6 if "spin" in name else 3
    assert not bands.is_metal()
    assert bands.get_band_gap()["energy"] >= 2 * calc.state.smallest_gap - 1e-6
    assert bands.get_band_gap()["energy"] < 2.2 * calc.state.smallest_gap
    assert bands.projections[Spin.up].sum(axis=(0, 2, 3)) == pytest.approx(orbitals)
    dos = calc.pymatgen_dos(occupations=BROAD)
    assert np.trapezoid(dos.get_densities(), dos.energies) == pytest.approx(6, abs=1e-6)


@pytest.mark.parametrize("name", ["t2g spin-orbit", "p orbitals", "magnetic spinor model"])
def test_no_k_point_lies_below_the_smallest_gap(name):
    state = calculator(name).state
    kpts = np.random.default_rng(1).random((4000, 3)) * state.atoms.pbc
    sampled = np.abs(eigenvalues(state, kpts) - state.fermi_level).min()
    assert 0.97 * sampled < state.smallest_gap <= sampled


def test_an_unpaired_band_has_no_gap():
    assert calculator("t2g triplet").state.smallest_gap < 1e-6


def test_what_needs_a_fermi_surface_is_refused(tmp_path):
    calc = mean_field()
    for ask in (
        calc.fermi_surface,
        lambda: calc.fermi_surface_cut("GXM"),
        lambda: calc.write_bxsf(tmp_path / "a.bxsf"),
        lambda: calc.write_quasiparticle_hr(tmp_path / "a"),
    ):
        with pytest.raises(ValueError, match=r"superconducting.*pairing=None"):
            ask()
    assert not list(tmp_path.iterdir())


def test_a_state_that_stays_normal_has_normal_bands():
    bands = hubbard(1, ELECTRONS, 4).projected_bands("GX")
    assert bands.energies.shape[2] == 1
    assert bands.hole_weights == pytest.approx(0)
