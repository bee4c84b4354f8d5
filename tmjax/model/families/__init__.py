"""Families of copulas for the independent groups of a tree. Read `family.py` first."""
