"""The sampler's parts for trees of any depth: their space, the ways to edit one, and the moves."""
