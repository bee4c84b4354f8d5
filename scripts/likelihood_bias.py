"""Measure the bias of the Stephenson–Tawn likelihood at finite block sizes, with and without its correction.

Each line is one maximum likelihood fit under the true tree to so many blocks that what is left is bias.
"""

import argparse

import jax
import numpy as np

import tmjax
from tmjax.model import simulate

LABELS, ALPHA0, WITHIN, BLOCKS = np.repeat([0, 1, 2], [3, 4, 3]), 0.9, np.array([0.3, 0.5, 0.7]), 3000
# The rows of a block, and how many of them an extreme lasts. The likelihoods take rows as independent.
CASES = {
    "exact": (simulate.nested_logistic, (10, 30, 100, 365), 1),
    "Clayton": (simulate.nested_clayton, (10, 30, 100, 365), 1),
    "exact, in storms of 3 rows": (simulate.nested_logistic, (30,), 3),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"truth: {ALPHA0} {WITHIN}")
    tree = LABELS, ALPHA0, WITHIN / ALPHA0
    for source, (generator, sizes, storm) in CASES.items():
        for size in sizes:
            # A storm repeats one row, so the block has fewer different rows than it seems to.
            z, times = jax.device_get(
                simulate.block_maxima(jax.random.key(0), generator, BLOCKS, size // storm, *tree)
            )
            likelihoods = {
                "full": {},
                "stephenson-tawn": {"times": times},
                "corrected": {"times": times, "block_size": size},
            }
            for name, options in likelihoods.items():
                table = tmjax.maximum_likelihood(z, LABELS, **options).table  # type: ignore[arg-type]
                bias = table["estimate"].to_numpy() - [ALPHA0, *WITHIN]
                errors = table["se"].to_numpy(float)
                print(
                    f"{source}, n={size}, {name}: bias {bias.round(3)}, errors {errors.round(4)}", flush=True
                )


if __name__ == "__main__":
    main()
