"""Ready-made decisions, and the logs that they start from.

Data flows one way: a source becomes a table and then a log (`logs/`); a `system` is made of the log and what is said of
its desk; its engine gives waits (`engines`, `desk`) and their `limits`; a `decision` is searched for; and `report` and
`plot` show it. `plan` calls them in that order, and `staff` those of `staffing/`. `wording`, `text`, `figure` and
`result` serve any report.
"""
