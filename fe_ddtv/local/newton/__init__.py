"""The solvers that use derivatives of the dual problem: TAO, SNES and semismooth Newton."""
