"""The steps of `plan`: its decision, its diagnosis of the log, its report and its plot."""
