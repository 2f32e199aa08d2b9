"""What the models build their simulations from."""
