"""Finite elements other than DG0: a cell is a node, and a face a group of rows of a sparse K."""
