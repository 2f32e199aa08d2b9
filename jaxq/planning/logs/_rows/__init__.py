"""Last stage: from rows to customers or counts, with an account of every row that is left out."""
