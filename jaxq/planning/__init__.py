"""Ready-made decisions, and the logs that they start from.

Data flows one way: a source becomes a table and then a log (`logs/`); an engine gives its waits (`engines`); a
`decision` is searched for; and `report` and `plot` show it. `plan` calls them in that order, and `staff` those of
`staffing/`. `wording`, `text`, `figure` and `result` serve any report.
"""
