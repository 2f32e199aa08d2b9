"""The parts that the reports of `plan` and `staff` share: formatted numbers, text, a figure and JSON."""
