"""The loops around an operator, in which another method denoises."""
