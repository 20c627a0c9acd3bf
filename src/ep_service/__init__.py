"""A fully coherent search for faint pulsars in tight binary orbits."""
