"""The recursions and event loops that generate the sample paths of models."""
