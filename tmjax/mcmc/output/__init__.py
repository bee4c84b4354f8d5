"""What a run leaves: its draws or counts of them, and whether the chains have converged."""
