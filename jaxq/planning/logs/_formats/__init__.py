"""First stage: from a file, a stream or a DataFrame to a table of text."""
