"""From bytes to a sheet of cells: archives, encodings, delimited text, workbooks and EPA's files."""
