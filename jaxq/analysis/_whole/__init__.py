"""The searches over whole numbers that `fewest_servers` and `allocate_servers` make."""
