"""Reading logs and counts in the formats in which people save them.

The four stages are `_formats`, `_cells`, `_columns` and `_rows`. They import pandas, so they are loaded on first use.
"""
