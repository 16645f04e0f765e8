"""The contractions that give a PEPS's density matrices, each from its own environment."""
