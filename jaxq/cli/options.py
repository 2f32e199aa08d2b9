"""The options of each command, in groups: a flag's help, and its settings for argparse."""

from typing import Any

Group = dict[str, tuple[str, dict[str, Any]]]


def _number(metavar: str, kind: type = float, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind, **settings}


def _sets_false(keyword: str) -> dict[str, Any]:
    return {"action": "store_const", "const": False, "dest": keyword}


_COLUMN, _FILE, _NAME, _TIME, _UNIT = ({"metavar": name} for name in ("COLUMN", "FILE", "NAME", "TIME", "UNIT"))
_SECONDS, _SHARE, _SWITCH = _number("SECONDS"), _number("SHARE"), {"action": "store_true"}
_CONDITIONS = {"action": "append", "default": [], "metavar": "TEST"}
_COLUMNS = "columns, by name or by number from 1 (picked for you where obvious)"
_FORMATS = "units and formats, where the file is ambiguous"

PLAN: dict[str, Group] = {
    _COLUMNS: {
        "--arrival": ("arrival times", _COLUMN),
        "--arrival-date": ("arrival dates, if they are in a separate column", _COLUMN),
        "--interarrival": ("interarrival times (since the previous row), in place of arrival times", _COLUMN),
        "--stamped": (
            "whether a row's time is its arrival or its completion (default: as the format has it, or else start)",
            {"choices": ("start", "end")},
        ),
        "--service": ("service times", _COLUMN),
        "--service-start": ("when service started", _COLUMN),
        "--service-end": ("when service ended, in place of --service; needs --service-start", _COLUMN),
        "--wait": ("recorded waits, to check the replay against", _COLUMN),
        "--no-wait": ("ignore any recorded waits", _sets_false("wait")),
        "--served-by": ("server or agent names; a period's staff are those who started a service in it", _COLUMN),
    },
    "rows": {
        "--where": ("keep rows where COLUMN=VALUE or COLUMN!=VALUE; may be repeated", _CONDITIONS),
        "--from": ("keep arrivals from this time of day, ISO date and time, or second", _TIME | {"dest": "since"}),
        "--until": ("keep arrivals before this time, written as for --from", _TIME),
        "--abandoned": ("rows where COLUMN=VALUE abandoned after their recorded wait; may be repeated", _CONDITIONS),
        "--customers": ("each row is one customer, although the file looks like counts by interval", _SWITCH),
    },
    "the system": {
        "--servers": ("the current number of servers (default 1)", _number("N", int, default=1)),
        "--period": ("with --served-by: the length of the periods in which staff are counted (default 1800)", _SECONDS),
        "--patience": ("mean time to abandonment (default: estimated with --abandoned, or else infinite)", _SECONDS),
        "--overhead": ("multiplies each service time, for wrap-up, breaks and other work", _number("FACTOR")),
        "--calibrate": ("find the overhead at which the replay has the recorded mean wait", _SWITCH),
        "--arrival-rate": ("use a model with Poisson arrivals at this rate, not a replay", _number("PER_SECOND")),
        "--horizon": ("with --arrival-rate: the transient wait, this long after starting empty", _SECONDS),
    },
    "the goal": {
        "--target-wait": ("the longest acceptable mean wait", _SECONDS),
        "--percentile": ("apply the target to this percentile of the wait, such as 95 or 0.95", _number("P")),
        "--holding-cost": ("the cost per customer in the system", _number("A")),
        "--capacity-cost": ("the cost per unit of speed, or per server", _number("B")),
        "--adjust": ("the capacity to change (default speed)", {"choices": ("speed", "servers"), "default": "speed"}),
    },
    _FORMATS: {
        "--service-scale": ("seconds per unit of the service column", _number("SECONDS_PER_UNIT")),
        "--service-unit": ("the unit of the service column: ns, us, ms, s, min, h or d", _UNIT),
        "--arrival-unit": ("the unit of arrival or interarrival times that are plain numbers", _UNIT),
        "--date-order": ("the order of day, month and year", {"choices": ("dmy", "mdy", "ymd")}),
        "--timezone": ("the time zone of times with no UTC offset, such as Europe/London", _NAME),
        "--days": ("whether times of day that restart cover one day or several", {"choices": ("one", "several")}),
        "--decimal": ("the decimal mark: . or ,", {"metavar": "MARK"}),
        "--encoding": ("the text encoding, such as cp1251", _NAME),
        "--sheet": ("the sheet to read from a workbook", _NAME),
    },
    "output": {
        "--json": ("print JSON in place of the report", _SWITCH),
        "--plot": ("also plot the plan, as PNG, SVG or PDF", _FILE),
    },
}


def _as_in_plan(flags: str) -> Group:
    options = {flag: option for group in PLAN.values() for flag, option in group.items()}
    return {flag: options[flag] for flag in flags.split()}


STAFF: dict[str, Group] = {
    _COLUMNS: {
        "--time --arrival": ("when each interval starts, or each customer arrives", _COLUMN),
        "--count": ("the number of arrivals in each interval", _COLUMN),
        "--customers": ("each row is one customer, not an interval", _sets_false("count")),
        "--service": ("service times, or each interval's mean (average handle time)", _COLUMN),
        "--given": ("staffing levels to assess in place of choosing them; with --shifts, levels to cover", _COLUMN),
        **_as_in_plan("--arrival-date --interarrival --stamped --service-start --service-end"),
        **_as_in_plan("--wait --no-wait --served-by"),
    },
    "rows": _as_in_plan("--where --from --until --abandoned"),
    "the system": {
        "--service-time": ("the mean service time (average handle time), in place of a column", _SECONDS),
        **_as_in_plan("--patience --overhead --calibrate"),
        "--servers": ("how many worked in a log, to calibrate; for your own schedule see --given", _number("N", int)),
        "--period": ("how often staffing may change (default: the file's interval, or 1800 for customers)", _SECONDS),
        "--shrinkage": ("the share of paid time in which staff are unavailable, such as 30", _SHARE | {"default": 0.0}),
        "--carry-over": ("work left at a closure waits for the next opening, as tickets and email do", _SWITCH),
        "--shifts": ("a table of shifts: name, start, end, and optionally breaks, cost and most", _FILE),
    },
    "the goal, for every period": {
        **_as_in_plan("--target-wait"),
        "--percentile": ("service level: the share of all callers to answer by the target, such as 80", _number("P")),
        "--abandons": (
            "how abandoned calls count in the service level: against it (the default), as answered if they left "
            "within the target, or not at all",
            {"choices": ("missed", "answered", "ignored"), "default": "missed"},
        ),
        "--max-abandon": ("the highest acceptable abandonment rate, such as 5 or 0.05", _SHARE),
        "--max-occupancy": ("the highest acceptable occupancy of the servers, such as 85 or 0.85", _SHARE),
    },
    "staffing from history": {
        "--history": ("the counts are history: forecast a day, and allow for the forecast error", _SWITCH),
        "--day": ("the day to staff (default: the next that would be open)", {"metavar": "DATE"}),
        "--holidays": ("dates not to learn from, divided by commas, or a file of them", {"metavar": "DATES"}),
        "--record-days": ("the number of past days to backtest on (default 10)", _number("N", int, default=10)),
    },
    _FORMATS: PLAN[_FORMATS],
    "output": {
        **_as_in_plan("--json"),
        "--csv": ("also write a CSV file with one row per period", _FILE),
        "--plot": ("also plot the schedule, as PNG, SVG or PDF", _FILE),
    },
}
