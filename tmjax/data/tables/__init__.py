"""From sheets of cells to one dated table of numbers."""
