"""From counts to a schedule of staff.

Data flows one way. Counts are cut into periods (`demand`), perhaps as the scenarios of a forecast (`history`). An
`engine` gives each period's figures under any staff. `search` finds whole servers, `trades` improves them by their
gradients, and `roster` turns them into the `shifts` of a file. `decision` joins these, and `report`, `plot` and
`spreadsheet` show its `findings`.
"""
