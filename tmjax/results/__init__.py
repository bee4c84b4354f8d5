"""What `fit`, `tally` and `load` return, and its saved form."""
