"""The likelihood of trees of any depth. docs/background/deep-model.md has the recursion.

`merges.py` is the recursion with fixed shapes and gradients, in either algebra of `algebras.py`. `stages.py`
rearranges it for an accelerator, and `rows.py` gives each row's value by either. `serial.py` is the form for
one chain on a CPU, which recomputes only the nodes that a move changes. `engines.py` offers all three to the
sampler.

A boundary lies between two neighbours in a tree's order of the columns, so there is one for each height.
"""
