"""Ghosts and temperature in the calculator."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from ase import Atoms
from ase.build import make_supercell
from ase.calculators.fd import calculate_numerical_forces
from ase.dft.bandgap import bandgap
from calculator.toys import (
    SP,
    S,
    attach,
    caesium_chloride,
    fcc,
    mesh,
    rattled,
    s_shell,
    with_moments,
)
from numpy.testing import assert_allclose
from pairing.lattices import NEEL_CELL
from properties.crystals import cosine_model

from ase_gutzwiller import (
    Gutzwiller,
    Kanamori,
    Shell,
    Slater,
    SlaterKoster,
    magnetic_anisotropy,
    read_model,
    spin_waves,
)

#: A Mott insulator on the cubic lattice, with two ghosts. Never write it again.
VERSION_3 = Path(__file__).parents[1] / "restart" / "version3.gutz"
ENERGIES = np.linspace(-6, 6, 601)


@cache
def cubic(u, electrons=1.0, ghosts=2, neel=False, size=6, **parameters):
    """The simple cubic lattice with hopping −1/3."""
    model = cosine_model(hopping=1 / 3)
    atoms = make_supercell(model.atoms, NEEL_CELL) if neel else model.atoms
    atoms.set_initial_magnetic_moments([0.8, -0.8] if neel else None)
    atoms.calc = Gutzwiller(
        model,
        shells=[Shell("H", "s", Kanamori(u), ghosts=ghosts)],
        electrons=electrons * len(atoms),
        kpts=mesh(size),
        txt=None,
        **parameters,
    )
    atoms.get_potential_energy()
    return atoms


def free_energy(atoms):
    return atoms.get_potential_energy(force_consistent=True)


def test_a_doubled_cell_without_symmetry_has_the_same_state():
    shells = [s_shell(ghosts=2)]
    single = attach(fcc("Li"), S, shells=shells, kpts=mesh(4, 3, 3))
    double = attach(
        fcc("Li").repeat((2, 1, 1)), S, shells=shells, kpts=mesh(2, 3, 3), symmetry=False
    )
    assert free_energy(double) / 2 == pytest.approx(free_energy(single), abs=1e-8)
    sigmas = [each.calc.state.shells[-1].self_energy([1j]) for each in (single, double)]
    assert_allclose(*sigmas, atol=1e-4)


@pytest.mark.parametrize(
    ("shell", "parameters"),
    [
        (s_shell(ghosts=2, double_counting="fll"), {}),
        (s_shell(ghosts=1, occupation=0.8), {}),
        pytest.param(
            s_shell(ghosts=2, double_counting="fll", moment=0.2), {}, marks=pytest.mark.slow
        ),
        (s_shell(ghosts=2, double_counting="amf"), {"kT": 0.2, "occupations": None}),
    ],
    ids=["fll", "held", "moment", "kT"],
)
def test_forces_are_the_gradient(shell, parameters):
    atoms = attach(rattled(caesium_chloride()), SP, shells=[shell], kpts=mesh(2), **parameters)
    forces, state = atoms.get_forces(), atoms.calc.state
    assert sum(state.energy_terms.values()) == pytest.approx(state.energy)
    assert state.populations.sum() == pytest.approx(state.electrons, abs=1e-5)
    numerical = calculate_numerical_forces(atoms, 1e-3, [1], [0], force_consistent=True)
    assert abs(forces[1, 0]) > 0.01
    assert numerical[0, 0] == pytest.approx(forces[1, 0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("parameters", [{}, {"kT": 0.1, "occupations": None}], ids=["cold", "kT"])
def test_forces_in_an_antiferromagnet(parameters):
    cell = Atoms("Li2", scaled_positions=[[0, 0, 0], [0.47, 0.5, 0.52]], cell=[3.5] * 3, pbc=True)
    shells = [s_shell(6.0, ghosts=2)]
    atoms = attach(with_moments(cell, [0.8, -0.8]), S, shells=shells, kpts=mesh(4), **parameters)
    force = atoms.get_forces()[1, 0]
    assert abs(atoms.get_magnetic_moments()).min() > 0.2
    numerical = calculate_numerical_forces(atoms, 2e-4, [1], [0], force_consistent=True)
    assert abs(force) > 0.01
    assert numerical[0, 0] == pytest.approx(force, abs=1e-5)


@pytest.mark.slow
def test_shells_with_and_without_ghosts_share_a_cell():
    def energy(*counts):
        shells = [s_shell(ghosts=count, atoms=[atom]) for atom, count in enumerate(counts)]
        return free_energy(
            attach(fcc("Li").repeat((2, 1, 1)), S, shells=shells, kpts=mesh(2, 3, 3))
        )

    assert energy(2, 2) < energy(2, 0) - 1e-3
    assert energy(2, 0) == pytest.approx(energy(0, 2), abs=1e-8)
    assert energy(2, 0) < energy(0, 0) - 1e-3


@pytest.mark.slow
def test_a_deep_band_leaves_the_charge_gap_alone():
    model = SlaterKoster(
        {"H": {"s": 0, "electrons": 1}, "He": {"s": -20, "electrons": 2}},
        {"H-H": {"distance": [3], "sss": [-1 / 3]}, "He-He": {}, "H-He": {}},
    )
    atoms = Atoms("HHe", scaled_positions=[[0, 0, 0], [0.5] * 3], cell=[3] * 3, pbc=True)
    nominal = {"name": "nominal", "occupation": 1}
    shells = [Shell("H", "s", Kanamori(8), ghosts=2, double_counting=nominal)]
    calc = Gutzwiller(model, shells=shells, kpts=mesh(6), atoms=atoms, txt=None)
    assert calc.state.charge_gap == pytest.approx(cubic(8).calc.state.charge_gap, abs=2e-3)


def test_tetrahedra():
    smeared = cubic(1.5, 0.8, size=12).calc.state
    sharp = cubic(1.5, 0.8, size=12, occupations="tetrahedron").calc.state
    assert sharp.energy == pytest.approx((smeared.energy + smeared.free_energy) / 2, abs=2e-3)


@pytest.mark.slow
def test_an_antiferromagnet_and_its_critical_temperature():
    cold, plain = cubic(3, neel=True), cubic(3, ghosts=0, neel=True)
    assert free_energy(cold) < free_energy(plain)
    assert cold.calc.state.charge_gap > 1
    moments = [cubic(3, neel=True, kT=t).get_magnetic_moments() for t in (0.01, 0.14, 0.22)]
    assert_allclose(moments[0], cold.get_magnetic_moments(), atol=1e-4)
    assert 0.2 < moments[1][0] < moments[0][0] - 0.05
    assert_allclose(moments[2], 0, atol=1e-4)


def test_a_spiral_at_the_zone_corner_is_the_antiferromagnet():
    model = cosine_model(hopping=1 / 3)
    atoms = model.atoms
    atoms.set_initial_magnetic_moments([[0.8, 0, 0]])
    shells = [Shell("H", "s", Kanamori(3), ghosts=2)]
    atoms.calc = Gutzwiller(
        model, shells=shells, electrons=1, kpts=mesh(8), spiral=[0.5] * 3, txt=None
    )
    assert free_energy(atoms) == pytest.approx(free_energy(cubic(3, neel=True)) / 2, abs=1e-5)


@pytest.mark.slow
def test_pairing_lowers_the_energy():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The k-point mesh is too coarse")
        paired, plain = (cubic(-2, 0.8, g, size=4, pairing="singlet").calc for g in (2, 0))
    assert paired.state.free_energy < plain.state.free_energy
    assert paired.state.smallest_gap > 0.3
    occupied = paired.local_spectral_function(np.linspace(-30, 0, 3001), 0.01, kpts=mesh(4))
    assert occupied.select().sum() * 0.01 == pytest.approx(0.8, abs=0.02)


class TestSpectra:
    @pytest.mark.parametrize("ghosts", [0, 2])
    def test_they_are_the_green_function_of_the_self_energy(self, ghosts):
        atoms = attach(
            caesium_chloride(), SP, shells=[s_shell(ghosts=ghosts, double_counting="fll")]
        )
        state, spectrum = atoms.calc.state, atoms.calc.spectral_function("GX", ENERGIES, 0.1)
        bare = SP._tight_binding(atoms).bloch(spectrum.path.kpts[3:4])[0, 0]
        inverse = (ENERGIES + state.fermi_level + 0.1j)[:, None, None] * np.eye(5) - bare
        inverse[:, 4, 4] -= state.shells[0].self_energy(ENERGIES + 0.1j)[:, 0, 0]
        expected = -2 * np.linalg.inv(inverse).imag / np.pi
        assert_allclose(spectrum.select(element="Li")[3], expected[:, 4, 4], atol=1e-8)
        assert_allclose(spectrum.select()[3], np.einsum("eaa->e", expected), atol=1e-8)

    @pytest.mark.parametrize("ghosts", [0, 2])
    def test_the_missing_weight_is_stated(self, ghosts):
        calc, energies = cubic(2, 0.9, ghosts).calc, np.linspace(-40, 40, 8001)
        spectrum = calc.local_spectral_function(energies, 0.02, kpts=mesh(6))
        (missing,) = spectrum.missing_weight
        assert spectrum.select().sum() * 0.01 == pytest.approx(2 * (1 - missing), abs=1e-3)
        assert (
            missing == pytest.approx(1 - calc.state.shells[0].quasiparticle_weight[0, 0])
            if not ghosts
            else missing < 0.05
        )
        assert f"{missing:.1%}" in repr(spectrum)

    def test_the_spins_of_an_antiferromagnet(self):
        spectrum = cubic(3, neel=True).calc.local_spectral_function(ENERGIES, 0.03, kpts=mesh(4))
        below = [spectrum.select(atom=0, spin=s)[:300].sum() * 0.02 for s in ("up", "down")]
        moment = cubic(3, neel=True).get_magnetic_moments()[0]
        assert below[0] - below[1] == pytest.approx(moment, abs=0.03)

    def test_pictures_and_other_programs(self, tmp_path):
        calc = cubic(3, neel=True).calc
        axes = calc.spectral_function("GX", ENERGIES[::4], 0.1).plot()
        assert [each.get_title() for each in axes.figure.axes[:2]] == ["spin up", "spin down"]
        assert (
            calc.local_spectral_function(ENERGIES, kpts=mesh(4)).plot().get_ylabel()
            == "A(ω) (1/eV)"
        )
        bands = calc.band_structure("GX")
        assert bands.energies.shape[-1] == 6
        assert "with ghosts" in bands.plot().texts[0].get_text()
        assert calc.pymatgen_band_structure("GX").nb_bands == 6
        assert calc.projected_bands("GX").select().sum(axis=-1) == pytest.approx(2, abs=0.03)
        plt.close("all")
        metal = cubic(1.5, 0.8, size=12).calc
        assert len(metal.fermi_surface((10, 10, 10)).sheets) == 1
        assert len(metal.write_quasiparticle_hr(tmp_path / "ghosts")) == 1

    @pytest.mark.slow
    def test_a_mott_insulator_has_no_peak_at_the_fermi_level(self):
        calc = cubic(5).calc
        dos = calc.projected_dos(ENERGIES)
        assert dos.select()[280:321].max() < 1e-8
        weight = np.sum(calc.state.shells[0].renormalisation ** 2)
        assert dos.select().sum() * 0.02 == pytest.approx(weight, abs=1e-3)
        with pytest.raises(ValueError, match="charge_gap"):
            bandgap(calc)
        jumps = [
            np.subtract(*(cubic(5, 1 + s * x, size=12).calc.get_fermi_level() for s in (1, -1)))
            for x in (0.004, 0.008)
        ]
        gap = cubic(5, size=12).calc.state.charge_gap
        assert gap == pytest.approx(2 * jumps[0] - jumps[1], abs=0.05)

    def test_bad_input(self):
        calc = cubic(5).calc
        with pytest.raises(ValueError, match="positive half width"):
            calc.spectral_function("GX", ENERGIES, 0)
        with pytest.warns(UserWarning, match="miss peaks"):
            calc.local_spectral_function(ENERGIES, 0.001, kpts=mesh(2))


class TestStoredData:
    @pytest.mark.parametrize("case", [(5,), (2, 0.9), (3, 1.0, 2, True)])
    def test_a_restart_file_holds_everything(self, tmp_path, case):
        atoms = cubic(*case, **({"kT": 0.07} if len(case) > 2 else {}))
        atoms.calc.write(tmp_path / "state.gutz")
        for calc in (
            Gutzwiller(restart=tmp_path / "state.gutz"),
            pickle.loads(pickle.dumps(atoms.calc)),
        ):
            assert calc._state is not None
            assert (calc.state.free_energy, calc.state.kT) == (
                free_energy(atoms),
                atoms.calc.state.kT,
            )
            spectra = (
                each.spectral_function("GX", ENERGIES).select() for each in (calc, atoms.calc)
            )
            assert_allclose(*spectra, atol=1e-10)
            assert_allclose(*(c.state.shells[0].self_energy([1j]) for c in (calc, atoms.calc)))

    def test_it_starts_another_mesh(self, tmp_path, capsys):
        cubic(2, 0.9).calc.write(tmp_path / "state.gutz")
        state = Gutzwiller(restart=tmp_path / "state.gutz", kpts=mesh(8), txt="-").state
        assert "bare bands" not in capsys.readouterr().out
        assert state.free_energy == pytest.approx(free_energy(cubic(2, 0.9, size=8)), abs=1e-8)

    def test_version_3(self):
        state = Gutzwiller(restart=VERSION_3).state
        assert state.energy == pytest.approx(cubic(5).get_potential_energy(), abs=1e-7)
        assert state.charge_gap == pytest.approx(cubic(5).calc.state.charge_gap, abs=1e-4)

    def test_version_1_has_a_self_energy(self):
        calc = Gutzwiller(restart=VERSION_3.with_name("version1.gutz"), txt=None)
        stored = calc.state.shells[0].self_energy([1j])
        calc.reset()
        calc.get_potential_energy(Gutzwiller.read_atoms(VERSION_3.with_name("version1.gutz")))
        assert_allclose(stored, calc.state.shells[0].self_energy([1j]), atol=1e-4)

    @pytest.mark.parametrize(("version", "ghosts", "valences"), [(1, 0, None), (2, 1, (6, 10))])
    def test_every_version_of_a_parameter_set(self, version, ghosts, valences):
        """Never write those files again."""
        model = read_model(VERSION_3.with_name(f"version{version}.sk"))
        assert (model.shells[0].ghosts, model.shells[0].valences) == (ghosts, valences)
        assert model.shells[0].interaction == Slater(8, 0.9)
        # At Γ the oxygen's p level moves by 4 ppσ + 8 ppπ.
        assert model.bands(model.atoms, [[0, 0, 0]])[0, 0] == pytest.approx(-4.8 + 2.4 - 0.8)

    def test_a_parameter_set_keeps_its_ghosts(self, tmp_path):
        model = read_model("Ni-ghosts")
        model.write(tmp_path / "copy.sk")
        assert (tmp_path / "copy.sk").read_text().startswith("slater-koster 2")
        for copy in read_model(tmp_path / "copy.sk"), SlaterKoster.fromdict(model.todict()):
            assert copy.shells[0].ghosts == 1


def test_what_is_built_without_ghosts_says_so():
    with pytest.raises(ValueError, match="spin_waves is built on the ground state without ghosts"):
        spin_waves(cubic(3, neel=True), "GX")
    with pytest.raises(ValueError, match="without ghosts"):
        magnetic_anisotropy(cubic(3, neel=True))
    with pytest.raises(ValueError, match="all of η"):
        cubic(3, external_parameters="restricted")
    with pytest.raises(TypeError, match="belongs to a shell"):
        Gutzwiller("Ni", ghosts=2)
