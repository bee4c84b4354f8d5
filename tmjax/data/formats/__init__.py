"""From bytes to a sheet of cells: archives, delimited text, workbooks, netCDF, Parquet and EPA's files."""
