"""The number in M/G/1 and related queues, by level crossing. See docs/methods.md#the-number-in-mg1."""
