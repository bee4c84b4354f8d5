"""One tree of any depth: as users write it, as arrays of a fixed shape, and its prior."""
