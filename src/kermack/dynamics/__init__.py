"""How behaviour changes with a parameter: bifurcations, orbits, chaos, and the control of maps."""
