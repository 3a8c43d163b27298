"""Cost vectors from CSV, TSV, Excel, Parquet and NumPy files."""

from torch_dfot.tables.reading import read_table
from torch_dfot.tables.table import Table

__all__ = ["Table", "read_table"]
