"""Evolving a PEPS or PESS by gates: the simple update, and the batched layers that it applies."""
