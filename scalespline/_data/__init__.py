"""Any source of rows, as lazy partitions of clean columns."""
