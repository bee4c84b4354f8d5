"""The parts of `check_move`: the test of balance, and what it needs to know of each kind of state."""
