"""What each Wannier function is, on which atom and in which cell; and spin."""

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose
from wannier import files
from wannier.files import KPTS, bloch, hr_text, random_blocks, win_text, write_run

from ase_gutzwiller.models.text import FormatError
from ase_gutzwiller.models.wannier import read_wannier

ATOMS = files.triclinic()
BLOCKS = random_blocks(3)
IMAGES = np.array([[0, 0, 0], [1, 0, -1], [0, 2, 0]])
HOME = ATOMS.positions[[0, 0, 1]] + 0.02
AWAY = HOME + IMAGES @ ATOMS.cell
TRANSLATIONS, MOVED = files.moved(BLOCKS, IMAGES)
PROJECTIONS = "Fe: dz2; dxy\nO: s"
ORBITALS = {"Fe": ["dz2", "dxy"], "O": "s"}


def labels(model):
    return [(orbital.atom, orbital.name) for orbital in model.orbitals]


def project(tmp_path, size, projections, extra="", atoms=ATOMS, **options):
    win = win_text(atoms, size, projections, extra, **options)
    return read_wannier(write_run(tmp_path / "run", hr=hr_text(random_blocks(size)), win=win))


def matrices(model):
    return model._tight_binding(model.atoms).bloch(KPTS)


@pytest.mark.parametrize(
    ("projections", "extra", "names"),
    [
        ("Fe: dxy;dxz;dyz", "", "dxz dyz dxy"),
        ("Fe: dxy\nFe: dxz", "", "dxy dxz"),
        ("Fe: d;s,p", "", "s pz px py dz2 dxz dyz dx2-y2 dxy"),
        ("Fe: pz; l=-2:r=2:zona=1.5", "", "sp2-1 sp2-2 sp2-3 pz"),
        ("Fe: fz(x2-y2);l=3,mr=1", "", "fz3 fz(x2-y2)"),
        ("Fe: s\nFe: s;pz:r=2", "", "s#1 s#2 pz"),
        ("Fe: d", "select_projections 5, 2-3", "dxy dxz dyz"),
        ("random\nFe: s", "", "s w2 w3"),
        ("Fe: p", "use_bloch_phases = T", "w1 w2 w3"),
    ],
)
def test_names_follow_wannier90(tmp_path, projections, extra, names):
    model = project(tmp_path, len(names.split()), projections, extra)
    assert [orbital.name for orbital in model.orbitals] == names.split()


def test_sites_and_axes(tmp_path):
    atoms = Atoms("FeOFe2", [[0, 0, 0], [1, 1, 1], [2, 2, 0], [0, 2, 2]], cell=[4] * 3, pbc=True)
    projections = "Fe2: s\nFe1: px:z=0,1,1:x=0,2,-2\nf=0.5,0,0:pz:z=1,0,0\nc=1,1,1.02:s"
    model = project(tmp_path, 5, projections, atoms=atoms, labels=["Fe1", "O", "Fe2", "Fe1"])
    assert labels(model) == [(2, "s"), (0, "px"), (3, "px"), (None, "pz"), (1, "s")]
    assert_allclose(model.orbitals[1].axes * 2**0.5, [[0, 1, -1], [-(2**0.5), 0, 0], [0, 1, 1]])
    assert_allclose(model.orbitals[3].axes[2], [1, 0, 0])


@pytest.mark.parametrize("witness", ["wout", "xyz", "tb", "moved", "projections"])
def test_functions_in_other_cells_come_home(tmp_path, witness):
    texts = {"hr": hr_text(MOVED, TRANSLATIONS), "win": win_text(ATOMS, 3, PROJECTIONS)}
    if witness == "wout":
        texts["wout"] = files.wout_text(ATOMS, AWAY)
    elif witness == "xyz":
        texts["xyz"] = files.xyz_text(ATOMS, AWAY)
    elif witness == "tb":
        texts = {"win": texts["win"], "tb": files.tb_text(MOVED, ATOMS.cell, AWAY, TRANSLATIONS)}
    elif witness == "moved":
        rows = "".join(
            f"  WF centre {i}  ({x:f},{y:f},{z:f} )\n" for i, (x, y, z) in enumerate(AWAY)
        )
        texts["wout"] = f"{files.wout_text(ATOMS, HOME)} Translated centres\n{rows} ----\n"
    else:
        rows = zip(AWAY, ["dz2", "dxy", "s"], strict=True)
        texts["win"] = win_text(ATOMS, 3, "\n".join(f"c={x},{y},{z}:{n}" for (x, y, z), n in rows))
    seed = write_run(tmp_path / "run", **texts)
    for options in {}, {"orbitals": ORBITALS}:
        model = read_wannier(seed, **options)
        assert labels(model) == [(0, "dz2"), (0, "dxy"), (1, "s")]
        assert_allclose(matrices(model)[0], bloch(BLOCKS), atol=1e-9)


def test_wrapped_centres_move_nothing(tmp_path):
    seed = write_run(tmp_path / "run", hr=hr_text(BLOCKS), xyz=files.xyz_text(ATOMS, AWAY))
    assert read_wannier(seed).atoms is None
    with pytest.raises(FormatError, match="translate_home_cell"):
        read_wannier(seed, atoms=ATOMS, orbitals=ORBITALS)
    write_run(seed, win=win_text(ATOMS, 3, PROJECTIONS, "translate_home_cell = .true."))
    assert_allclose(matrices(read_wannier(seed))[0], bloch(BLOCKS), atol=1e-9)
    write_run(seed, win=win_text(ATOMS, 3, PROJECTIONS, "bands_plot T\nbands_plot_mode cut"))
    with pytest.raises(FormatError, match="moves its functions"):
        read_wannier(seed)


def test_the_log_alone_gives_atoms_and_orbitals(tmp_path):
    iron, oxygen = ATOMS.get_scaled_positions()
    log = files.wout_text(ATOMS, HOME, [(iron, 2, 1), (iron, 2, 5), (oxygen, 0, 1)])
    model = read_wannier(write_run(tmp_path / "run", hr=hr_text(BLOCKS), wout=log))
    assert labels(model) == [(0, "dz2"), (0, "dxy"), (1, "s")]
    assert_allclose(model._tight_binding(ATOMS).bloch(KPTS)[0], bloch(BLOCKS), atol=1e-9)


def test_a_function_that_left_its_projection_loses_its_name(tmp_path):
    centres = HOME + np.array([[0, 0, 0], [0.8, 0, 0], [0, 0, 0]])
    win, log = win_text(ATOMS, 3, PROJECTIONS), files.wout_text(ATOMS, centres)
    seed = write_run(tmp_path / "run", hr=hr_text(BLOCKS), win=win, wout=log)
    with pytest.warns(UserWarning, match=r"2 \(dxy, 0.82 Å\)"):
        assert labels(read_wannier(seed)) == [(0, "dz2"), (None, "w2"), (1, "s")]
    assert labels(read_wannier(seed, orbitals=ORBITALS))[1] == (0, "dxy")
    with pytest.raises(FormatError, match="nearer to atom 0"):
        read_wannier(seed, orbitals={"O": "s", "Fe": "eg"})


def test_users_say_what_the_files_do_not(tmp_path):
    seed = write_run(tmp_path / "run", hr=hr_text(BLOCKS))
    bare = read_wannier(seed)
    assert bare.atoms is None
    assert labels(bare) == [(None, "w1"), (None, "w2"), (None, "w3")]
    for atoms in None, Atoms(), ATOMS:
        assert_allclose(bare.bands(atoms, KPTS), files.exact_bands(BLOCKS))
    model = read_wannier(seed, atoms=ATOMS, orbitals={"Fe": "t2g"})
    assert labels(model) == [(0, "dxz"), (0, "dyz"), (0, "dxy")]
    with pytest.raises(ValueError, match="give the structure too"):
        read_wannier(seed, orbitals={"Fe": "t2g"})
    with pytest.raises(ValueError, match="lists 5 orbitals, but the Hamiltonian has 3"):
        read_wannier(seed, atoms=ATOMS, orbitals={"Fe": "d"})
    with pytest.raises(ValueError, match="has no structure"):
        bare.symmetry()


def test_given_atoms_must_agree_with_the_files(tmp_path):
    seed = write_run(tmp_path / "run", tb=files.tb_text(BLOCKS, ATOMS.cell, HOME))
    with pytest.warns(UserWarning, match="can't follow"):
        read_wannier(seed).bands(ATOMS.repeat(2), KPTS)
    with pytest.raises(FormatError, match="another cell"):
        read_wannier(seed, atoms=ATOMS.repeat(2))
    write_run(seed, win=win_text(ATOMS, 3, PROJECTIONS))
    assert labels(read_wannier(seed, atoms=ATOMS[::-1])) == [(1, "dz2"), (1, "dxy"), (0, "s")]
    with pytest.raises(FormatError, match="lacks this run's atom"):
        read_wannier(seed, atoms=ATOMS[:1])
    write_run(seed, win=win_text(ATOMS, 3, "Fe: d"))
    with pytest.raises(FormatError, match="projections beside it give 5"):
        read_wannier(seed)


@pytest.mark.parametrize("marks", [("_up", "_down"), (".up", ".dn"), ("_UP", "_DN"), (".1", ".2")])
def test_pairs(tmp_path, marks):
    up, down = (tmp_path / f"wannier90{mark}" for mark in marks)
    other = random_blocks(3, seed=1)
    common = write_run(tmp_path / "wannier90", win=win_text(ATOMS, 3, PROJECTIONS))
    write_run(up, hr=hr_text(other), wout=files.wout_text(ATOMS, HOME))
    write_run(down, hr=hr_text(MOVED, TRANSLATIONS), wout=files.wout_text(ATOMS, AWAY))
    for model in read_wannier(common), read_wannier(f"{common}.win"), read_wannier(up, down=down):
        assert model._tight_binding(None).spin == "collinear"
        assert_allclose(matrices(model), [bloch(other), bloch(BLOCKS)], atol=1e-9)
    with pytest.warns(UserWarning, match="one channel"):
        alone = read_wannier(down)
    assert_allclose(matrices(alone), [bloch(BLOCKS)], atol=1e-9)
    assert alone.todict() == read_wannier(down, down=False).todict()
    write_run(down, win=win_text(ATOMS, 3, "Fe: dz2; dxz\nO: s"))
    with pytest.raises(FormatError, match="list of projections differs"):
        read_wannier(common)


SPINORS = np.kron(np.eye(2), BLOCKS) + random_blocks(6, seed=2, scale=0.01)
INTERLEAVE = [0, 3, 1, 4, 2, 5]


def spinor_run(tmp_path, order, projections=PROJECTIONS):
    win = win_text(ATOMS, 6, projections, "spinors = true")
    return write_run(tmp_path / "run", hr=hr_text(SPINORS[:, order][:, :, order]), win=win)


@pytest.mark.parametrize(
    ("order", "projections", "spin_order"),
    [
        (INTERLEAVE, PROJECTIONS, None),
        (INTERLEAVE, "Fe: dz2;dxy(u,d)[0,0,2]\nO: s", "interleaved"),
        (list(range(6)), PROJECTIONS, "blocks"),
        ([3, 4, 0, 1, 2, 5], "Fe: dz2;dxy(d)\nFe: dz2;dxy(u)\nO: s", None),
    ],
)
def test_spinor_orders(tmp_path, order, projections, spin_order):
    model = read_wannier(spinor_run(tmp_path, order, projections), spin_order=spin_order)
    assert model._tight_binding(None).spin == "spinor"
    assert labels(model) == [(0, "dz2"), (0, "dxy"), (1, "s")]
    assert_allclose(matrices(model)[0], bloch(SPINORS), atol=1e-9)


@pytest.mark.parametrize(
    ("order", "projections", "message"),
    [
        (list(range(6)), PROJECTIONS, "looks like all up functions"),
        (INTERLEAVE, "Fe: dz2;dxy[1,0,0]\nO: s", "line 14: The spin axis is not z"),
        (INTERLEAVE, "Fe: p(u)\nO: p(d)", "one spin only"),
    ],
)
def test_doubtful_spinors_are_refused(tmp_path, order, projections, message):
    with pytest.raises(FormatError, match=message):
        read_wannier(spinor_run(tmp_path, order, projections))


def test_an_unconfirmed_spinor_order_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="doesn't confirm"):
        project(tmp_path, 6, PROJECTIONS, "spinors = T")
