"""The serial engine, for one chain on a CPU. It keeps what a move leaves alone, and loops as the tree needs.

It computes the same sum as the general engine, without gradients and for data of ordinary range.
likelihood/README.md derives the form that it takes, and maps its symbols to the names here.
Read `tiles.py`, `evaluate.py`, `store.py` and `polynomials.py`, in that order.
"""
