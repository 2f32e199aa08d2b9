"""The methods that the models share. Nothing here is public."""
