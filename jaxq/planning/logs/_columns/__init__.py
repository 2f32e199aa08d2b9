"""Third stage: which column plays which part."""
