"""The two multivariate tasks of the EVA 2023 data challenge, whose true answers are known."""
