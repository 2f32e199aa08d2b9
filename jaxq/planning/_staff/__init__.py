"""The steps of `staff`, from counts of arrivals to a schedule.

Data flows one way, and `decision` calls the steps in this order:

1. `calibration` estimates the patience and the overhead from a log of customers.
2. `history` forecasts a day from past days, with scenarios for the forecast's error.
3. `demand` cuts the counts into the periods in which the staff are constant.
4. `engine` computes each period's performance under any schedule, and `backlog` does so for long targets and for work
   that carries over closures, with the `repetition` of the staff at the end. `hours` adds up the time worked.
5. `search` finds a schedule in whole servers. `trades` then improves it, or `roster` fits it to the `shifts` of a file.
   Both solve integer programmes from `milp`. For long services and for backlogs, `descent` searches instead,
   and `backlog_roster` fits a backlog to shifts. `levelling` keeps a sawtooth out of them all.
6. `assessment` measures the result, beside the schedule from `erlang`. `backtest` repeats the method on past days.
7. `diagnosis` and `service_doubts` add notes and warnings to the `findings`, which `report`, `plot` and `csv_export`
   show.
"""
