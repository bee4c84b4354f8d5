"""How well joint tails are predicted when dependence may weaken with the level."""
