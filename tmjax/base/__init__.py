"""Small tools that every other package may use. None of them is particular to extreme values."""
