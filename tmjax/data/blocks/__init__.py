"""From one site's rows of the table to its checked block maxima."""
