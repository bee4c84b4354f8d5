"""Rank fits of the same data by how well they predict blocks that they have not seen."""
