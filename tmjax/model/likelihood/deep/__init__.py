"""The likelihood of trees of any depth. docs/model.md has the recursion and the symbols.

sets.py      what every likelihood reduces to: sets of variables to differentiate by
merges.py    the recursion with fixed shapes and gradients, in either algebra of algebras.py
serial.py    the same for one chain on a CPU, which recomputes only the nodes that a move changes
engines.py   both, as the sampler takes them
"""
