"""Shells on the semicircle, each solved once."""

from functools import cache

from ase_gutzwiller import Kanamori, Semicircular, solve_model


@cache
def band(u, electrons=1, ghosts=2, orbitals=1, j=0.0, **options):
    lattice = Semicircular(orbitals)
    return solve_model(lattice, Kanamori(u, j), electrons=electrons, ghosts=ghosts, **options)


def weight(result):
    return result.shells[0].quasiparticle_weight[0, 0]


def double_occupancy(result):
    return result.shells[0].valence_probabilities[2]
