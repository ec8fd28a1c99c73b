"""Meshes and physics from SimPEG and pyGIMLi. Neither is imported until it is handed to us."""
