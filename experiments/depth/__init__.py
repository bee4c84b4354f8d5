"""What trees of any depth gain over two levels, and whether their clades are real."""
