"""The figures, with one file for each topic. `tmjax.plot` is their public home."""
