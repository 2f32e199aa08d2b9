"""The steps of `plan`: its search for a capacity, its warnings, its report and its plot."""
