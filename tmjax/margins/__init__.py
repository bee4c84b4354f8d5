"""The margins, which take each variable from its own units to the unit Fréchet scale and back."""
