"""General meshes, as graphs of cells."""
