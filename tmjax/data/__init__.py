"""From files and tables to block maxima, without JAX.

`prepare.py` runs the steps in order: `formats/` (bytes to cells), `tables/` (cells to a dated table) and
`blocks/` (a site's rows to its `Record`).
"""
