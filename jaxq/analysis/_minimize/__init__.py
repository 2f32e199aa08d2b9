"""The methods of `minimize`: local searches, and the restarts that keep them off plateaus and saddles."""
