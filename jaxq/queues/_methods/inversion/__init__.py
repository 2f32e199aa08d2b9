"""Laws of waiting from their transforms."""
