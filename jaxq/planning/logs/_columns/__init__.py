"""Third stage: assigning columns to roles, such as the arrival time and the service time."""
