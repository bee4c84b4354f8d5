"""Estimates without sampling: maximum likelihood under a given tree, and pair by pair."""
