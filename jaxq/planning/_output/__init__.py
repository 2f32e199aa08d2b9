"""What every report is made of: formatted numbers, text and a figure."""
