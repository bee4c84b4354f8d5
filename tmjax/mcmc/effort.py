"""Roughly what an iteration and a draw cost, from the size of the data alone.

The times are good to about a factor of two. Those on one core are fitted to timings on an AMD EPYC. Those in
lockstep are fitted to the modelled A100 of docs/background/gpu-cost.md, to which tests/test_gpu_model.py
holds them.
"""

import math


class Effort:
    """The costs of two-level trees. `rows` are those that cost time, and `size` counts the variables."""

    def serial_microseconds(self, tries: int, rows: float, size: int) -> float:
        """Estimate an iteration of one chain on one core, with so many `tries` of a random move."""
        return (tries + 3 + size / 4) * (8 + rows * size * (0.012 + size / 4000) + size**2 / 100)

    def lockstep_microseconds(self, turns: float, chains: float, rows: float, size: int) -> float:
        """Estimate an iteration of all chains on one GPU. A turn pays for its launches, and for each row."""
        return turns * (130 + 5 * size + chains * rows * (30e-6 * size + 2.2e-6 * size**2))

    def kept_bytes(self, size: int) -> int:
        """Estimate the memory of a draw as the sampler returns it: a byte and a float for each entry."""
        return 9 * (size + 2)

    def summarised_bytes(self, size: int) -> int:
        """Estimate the memory of a draw together with the copies that its summaries make."""
        return 48 * size + 120


class DeepEffort(Effort):
    """The costs of trees of any depth."""

    def serial_microseconds(self, tries: int, rows: float, size: int) -> float:
        return (tries + 2) * (6 + rows * size * (0.011 + size / 7000) + size**2 / 80)

    def lockstep_microseconds(self, turns: float, chains: float, rows: float, size: int) -> float:
        return turns * (300 + 90 * size + chains * rows * 45e-6 * size**2)

    def summarised_bytes(self, size: int) -> int:
        # The deepest of many trees has about 2√D levels.
        return super().summarised_bytes(size) + 32 * min(size - 2, 2 * math.isqrt(size)) * size
