"""Ground states, and the stability of states and orbits."""
