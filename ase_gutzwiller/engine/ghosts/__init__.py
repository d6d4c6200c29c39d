"""Ghost orbitals and temperature: the stationary points of Ω_lattice + Ω_embedding − Ω_free."""
