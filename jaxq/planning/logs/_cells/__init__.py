"""Second stage: from the text of a cell to a number, a duration or a time."""
