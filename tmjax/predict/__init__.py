"""Predictions averaged over the posterior: draws, probabilities of exceedance and return levels."""
