"""First stage: from a file, a stream or a DataFrame to a table of text.

Each format has a reader that returns a `Table`: `delimited` (with `key_value`), `fixed_width`, `json_records`,
`parquet` and `workbook`. To add a format, write its reader in a file beside them, and detect it in `sources._table`.
"""
