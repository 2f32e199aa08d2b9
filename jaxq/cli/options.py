"""The options of each command, in groups: a flag's help, and its settings for argparse."""

from typing import Any

Group = dict[str, tuple[str, dict[str, Any]]]

_COLUMN, _SECONDS = {"metavar": "COLUMN"}, {"metavar": "SECONDS", "type": float}
_SHARE, _FILE = {"metavar": "SHARE", "type": float}, {"metavar": "FILE"}
_COLUMNS, _FORMATS = (
    "columns, by name or by number from 1 (picked for you where obvious)",
    "units and formats, where the file does not settle them",
)

PLAN: dict[str, Group] = {
    _COLUMNS: {
        "--arrival": ("arrival times", _COLUMN),
        "--arrival-date": ("their dates, if in a column of their own", _COLUMN),
        "--interarrival": ("in place of times: the gap since the row before", _COLUMN),
        "--service": ("service times", _COLUMN),
        "--service-start": ("when service started", _COLUMN),
        "--service-end": ("when it ended", _COLUMN),
        "--wait": ("recorded waits, to check the replay against", _COLUMN),
        "--no-wait": ("ignore any recorded waits", {"action": "store_const", "const": False, "dest": "wait"}),
        "--served-by": ("who served: the staff in a period are the names that started a service in it", _COLUMN),
    },
    "rows": {
        "--where": (
            "keep rows where COLUMN=VALUE or COLUMN!=VALUE; may be repeated",
            {"action": "append", "default": [], "metavar": "TEST"},
        ),
        "--from": (
            "keep arrivals from this time of day, ISO date and time, or second",
            {"dest": "since", "metavar": "TIME"},
        ),
        "--until": ("keep arrivals before this one", {"metavar": "TIME"}),
        "--abandoned": (
            "rows where COLUMN=VALUE gave up after their recorded wait; may be repeated",
            {"action": "append", "default": [], "metavar": "TEST"},
        ),
        "--customers": ("each row is one customer, though the file looks like counts", {"action": "store_true"}),
    },
    "the system": {
        "--servers": ("how many there are now (default 1)", {"type": int, "default": 1, "metavar": "N"}),
        "--period": ("with --served-by: how often staff are counted (default 1800)", _SECONDS),
        "--patience": ("the mean time after which a customer gives up (default never, or by --abandoned)", _SECONDS),
        "--overhead": ("each service holds its server this many times as long", {"type": float, "metavar": "FACTOR"}),
        "--calibrate": ("find the overhead that gives the recorded mean wait", {"action": "store_true"}),
        "--arrival-rate": (
            "use a Poisson model at this rate in place of a replay",
            {"type": float, "metavar": "PER_SECOND"},
        ),
        "--horizon": ("with --arrival-rate: the wait this long after opening", _SECONDS),
    },
    "the goal": {
        "--target-wait": ("the longest acceptable mean wait", _SECONDS),
        "--percentile": ("use this percentile of the wait, such as 95 or 0.95", {"type": float, "metavar": "P"}),
        "--holding-cost": ("the cost of each customer in the system", {"type": float, "metavar": "A"}),
        "--capacity-cost": ("the cost of each unit of speed, or of each server", {"type": float, "metavar": "B"}),
        "--adjust": ("what to change (default speed)", {"choices": ("speed", "servers"), "default": "speed"}),
    },
    _FORMATS: {
        "--service-scale": (
            "seconds for each unit of the service column",
            {"type": float, "metavar": "SECONDS_PER_UNIT"},
        ),
        "--service-unit": ("the same by name: ns, us, ms, s, min, h or d", {"metavar": "UNIT"}),
        "--arrival-unit": ("the unit of arrival times or gaps that are numbers", {"metavar": "UNIT"}),
        "--date-order": ("the order of day, month and year", {"choices": ("dmy", "mdy", "ymd")}),
        "--timezone": ("the zone of times with no offset, such as Europe/London", {"metavar": "NAME"}),
        "--days": ("whether times of day that start over are a new day", {"choices": ("one", "several")}),
        "--decimal": ("the decimal mark: . or ,", {"metavar": "MARK"}),
        "--encoding": ("such as cp1251", {"metavar": "NAME"}),
        "--sheet": ("the sheet of a workbook", {"metavar": "NAME"}),
    },
    "output": {
        "--json": ("print JSON in place of the report", {"action": "store_true"}),
        "--plot": ("also draw the plan, as PNG, SVG or PDF", {"metavar": "FILE"}),
    },
}


def _of_plan(group: str, flags: str) -> Group:
    return {flag: PLAN[group][flag] for flag in flags.split()}


STAFF: dict[str, Group] = {
    _COLUMNS: {
        "--time --arrival": ("when each interval starts, or each customer arrives", _COLUMN),
        "--count": ("the arrivals in each interval", _COLUMN),
        "--customers": ("each row is one customer", {"action": "store_const", "const": False, "dest": "count"}),
        "--service": ("service times, or each interval's mean", _COLUMN),
        "--given": ("staff to assess in place of choosing them; with --shifts, staff to cover", _COLUMN),
        **_of_plan(
            _COLUMNS, "--arrival-date --interarrival --service-start --service-end --wait --no-wait --served-by"
        ),
    },
    "rows": _of_plan("rows", "--where --from --until --abandoned"),
    "the system": {
        "--service-time": ("the mean service time, in place of a column", _SECONDS),
        **_of_plan("the system", "--patience --overhead --calibrate"),
        "--servers": ("for --calibrate without --served-by: the staff in the log", {"type": int, "metavar": "N"}),
        "--period": ("how often staff may change (default the file's interval, or 1800 for customers)", _SECONDS),
        "--shrinkage": ("the share of paid time that is not available", _SHARE | {"default": 0.0}),
        "--shifts": ("the shifts: name, start, end, and optionally breaks, cost and most", _FILE),
    },
    "the goal, for every period": {
        "--target-wait": PLAN["the goal"]["--target-wait"],
        "--percentile": (
            "in place of the mean: the share of all callers answered by then, such as 80",
            _SHARE | {"metavar": "P"},
        ),
        "--max-abandon": ("the most who may give up", _SHARE),
        "--max-occupancy": ("the most of their time that servers may be busy", _SHARE),
    },
    "staffing from the past": {
        "--history": ("the counts are the past: forecast a day, and allow for the error", {"action": "store_true"}),
        "--day": ("the day to staff (default the next that would be open)", {"metavar": "DATE"}),
        "--record-days": ("past days to try the method on (default 10)", {"type": int, "default": 10, "metavar": "N"}),
    },
    _FORMATS: PLAN[_FORMATS],
    "output": {
        "--json": PLAN["output"]["--json"],
        "--csv": ("also write one row for each period", _FILE),
        "--plot": ("also draw the schedule, as PNG, SVG or PDF", _FILE),
    },
}
