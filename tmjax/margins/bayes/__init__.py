"""The posterior of the margins, which predictions average over. docs/margins.md has the method."""
