"""Networks of queues. Their measures have one value for each node."""
