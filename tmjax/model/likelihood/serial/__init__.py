"""The sampler's likelihood on a CPU: it keeps what a move leaves alone, and loops as the tree needs.

It computes the same sum as the general recursion, without gradients and for data of ordinary range.
"""
