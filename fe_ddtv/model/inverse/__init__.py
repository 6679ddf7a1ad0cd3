"""Models with a linear operator in the fidelity, and their dual points."""
