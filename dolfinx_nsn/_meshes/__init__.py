"""Nested meshes, and the multigrid levels of a mesh."""
