"""Meshes: their points, cells, tags and topology, and the files that they come from."""
