"""Roughly how long an iteration takes on each engine, from the size of the data alone.

Both formulas are good to about a factor of two. The first is fitted to timings on an AMD EPYC. The second is
fitted to the modelled A100 of docs/background/gpu-cost.md, to which tests/test_gpu_model.py holds it.
"""


def serial_microseconds(tries: int, rows: float, size: int, any_depth: bool) -> float:
    """Of one chain on one core, with so many `tries` of a random move."""
    if any_depth:
        return (tries + 2) * (6 + rows * size * (0.011 + size / 7000) + size**2 / 80)
    return (tries + 3 + size / 4) * (8 + rows * size * (0.012 + size / 4000) + size**2 / 100)


def lockstep_microseconds(turns: float, chains: float, rows: float, size: int, any_depth: bool) -> float:
    """Of all chains on one GPU. A turn pays for its launches however few they are, and then for each row."""
    if any_depth:
        return turns * (300 + 90 * size + chains * rows * 45e-6 * size**2)
    return turns * (130 + 5 * size + chains * rows * (30e-6 * size + 2.2e-6 * size**2))
