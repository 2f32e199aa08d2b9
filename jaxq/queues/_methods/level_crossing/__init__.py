"""The number present in M/G/1 and its kin, by balancing the crossings of each level."""
