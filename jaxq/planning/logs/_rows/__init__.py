"""Last stage: from rows to customers or counts, with a record of every row that is left out."""
