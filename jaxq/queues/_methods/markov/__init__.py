"""Methods for queues with exponential service times."""
