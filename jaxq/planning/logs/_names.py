"""What column names usually mean."""

import re
import unicodedata

SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanos nanosecond nanoseconds",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-3: "ms msec msecs millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "m min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}

# For each role, patterns from the most specific to the least. They are matched against `plain` names.
_UNIT = f"(in)?({'|'.join(SECONDS)}|h?h?mmss|h?hmm|mss|hms|mins?secs?)?"
_HANDLING = rf"(aht|(avg|average|mean)(handl(e|ing)|service)(time|duration)?){_UNIT}"
_WHOSE = "(arrival|call|visit|start)?"
_ROLES = {
    "interarrival": [rf"(interarrivals?|iat|gaps?)(times?)?{_UNIT}"],
    "arrival": [
        r"(call|job|request|customer|patient)?(arriv|received|created|submit|enqueued|queuedat|checkin).*",
        rf"(timestamp|ts|datetime|epoch|time|at|t|when|date)(utc)?{_UNIT}",
    ],
    "service": [
        rf"(serv(ice)?|svc|handl(e|ing)|processing|talk|run|exec(ution)?|consultation)(time|duration|length)?s?{_UNIT}",
        rf"(call|job)?(duration|dur|elapsed|took)(time)?{_UNIT}",
    ],
    "service_start": [r"(serv(ice)?)?(start(ed)?|begin|began|answered)(time|at)?"],
    "service_end": [r"(serv(ice)?)?(end(ed)?|finish(ed)?|completed?|departure|departed|done)(time|at)?"],
    "wait": [rf"(wait(ing|ed)?|queue(ing)?)(time|wait|duration)?{_UNIT}"],
    "count": [
        r"(n|no|num|number)?(of)?(total|forecast(ed)?|expected|offered|incoming|inbound)?"
        r"(calls|arrivals|contacts|requests|visits|patients|customers|tickets|orders|chats|jobs|hits|queries)"
        r"(offered|forecast)?",
        r"(call|arrival|contact|request)?(count|volume|forecast|demand|offered)s?",
        r"(calls|contacts)(received|presented|in)|(received|presented)(calls|contacts)|[nt]offered|nco",
    ],
    "interval": [rf"(interval|period|slot|halfhour|hour|minute|day|from|start|begin)(start|beginning)?(time)?{_UNIT}"],
    "server": [r"(agent|server|staff|operator|doctor|desk|queue|room)s?(no|number)?"],
    "handling": [_HANDLING],
    # These are fallbacks, used only if no column matches "service", "wait", "service_start" or "service_end".
    "other_service": [
        rf"(sertime|timetaken|requesttime|rt){_UNIT}",
        rf"(cct|thandle|(avg|average|mean)?(contact|call)(duration|handl(e|ing)time)){_UNIT}",
        _HANDLING,
    ],
    # A customer's row may have a number of these too, so they are counts only beside evenly spaced times.
    "other_count": [
        r"(n|no|num|number)?(of)?(total|new|forecast(ed)?|expected|offered|incoming|inbound)?"
        r"(e?mails|messages|texts|sms|letters|cases|claims|applications|tasks|items|documents|forms|[ei]nquiries|"
        r"interactions|conversations|sessions|transactions|callers|visitors|guests|passengers|people|admissions|"
        r"attendances|referrals|incidents|bookings|parcels|deliveries|vehicles|cars)(offered|forecast|received|in)?"
    ],
    "outcome_count": [r".*(handled|answered|abandoned|served|serviced|completed|resolved|processed)(calls|contacts)?"],
    "other_start": [
        r"(call|job|treatment|consult(ation)?|visit|agent|serv(ice)?)?(start(ed)?|begin|answer(ed)?|connect(ed)?)"
        r"(toagent)?(date)?(time|timestamp|at|ts)?(utc)?|.*(?<!last)seen(by[a-z]*?)?(date)?(time|at)?|timeanswered"
    ],
    "other_end": [
        r"(call|job|treatment|consult(ation)?|visit|serv(ice)?)?(end(ed)?|finish(ed)?|depart(ed|ure)?|disconnect(ed)?)"
        r"(date)?(time|timestamp|at|ts)?(utc)?"
    ],
    "other_wait": [rf"(qtime|timein(the)?queue|timetoanswer){_UNIT}"],
    "date": [
        r".*((?<!up)(?<!candi)(?<!vali)(?<!man)date|datum|fecha|yymmdd)(?!s).*|(call|work|business|arrival)?day|jour"
    ],
    "year_part": [rf"{_WHOSE}(year|yr|yyyy|jahr|année|año)"],
    "month_part": [rf"{_WHOSE}(month(name|no|num|number|ofyear)?|mon|mth|monat|mois|mes)"],
    "day_part": [rf"{_WHOSE}(day(no|num|number|of(the)?month)?|dom|date|tag|jour|d[ií]a)"],
    "hour_part": [rf"{_WHOSE}(hour(ofday)?|hr)"],
    "minute_part": [rf"{_WHOSE}(minute|min)"],
    "second_part": [rf"{_WHOSE}(second|sec)"],
    "other_date": [r".*(birth|born|geburt|naissance|nacimiento|expir|deadline|discharge).*|dob|due.*"],
    "job": [r"jobid(raw)?"],
    "state": [r"state"],
    "identifier": [r"|.*id|index|no|n|number|row|unnamed\d*|session"],
}
# The roles whose names mark a row as the header.
_HEADER_ROLES = ("interarrival", "arrival", "service", "service_start", "service_end", "wait", "count", "handling")
_TIME_WORDS = re.compile(r"(?i)time|dur|latenc|took|elapsed|length|serv|work|dauer|zeit|tiempo|temps|cpu|busy")
_UNIT_PER = re.compile(r"(?i)(sec(ond)?|min(ute)?|hour|hr|day|ms)s?[\W_]*(per|/)")
_CLOCK_FORMATS = {
    "hms": re.compile(r"(?i)(?<![a-z])hh?\]?[:_]mm?[:_]s|hhmmss"),
    "ms": re.compile(r"(?i)(?<![a-z:])(mm?|mins?)\]?[:_](ss?|secs?)(?![a-z:])|(?<![a-z])mmss"),
    "hm": re.compile(r"(?i)(?<![a-z:])(hh?|hrs?)\]?[:_](mm?|mins?)(?![a-z:_])|(?<![a-z])hhmm(?![a-z])"),
}
_LABELS = re.compile(
    "status|code|case|port|pid|priority|rank|class|type|category|level|year|zip|age|price|amount|cost|score|rating|"
    "count|calls|volume|quantity|qty|size|bytes|ticket|order|customer|user|agent|server|line|floor|room"
)


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def best_named(role: str, names: dict[int, str]) -> list[int]:
    """The positions of the `names` that match the role, by the most specific pattern that matches any of them."""
    tiers = ([i for i, name in names.items() if re.fullmatch(pattern, plain(name))] for pattern in _ROLES[role])
    return next((tier for tier in tiers if tier), [])


def is_named_as_a_part_of_a_time(name: str) -> bool:
    return any(best_named(role, {0: name}) for role in _ROLES if role.endswith("_part"))


def is_known_name(name: str) -> bool:
    return any(best_named(role, {0: name}) for role in _HEADER_ROLES)


def is_named_as_a_time(name: str) -> bool:
    return bool(_TIME_WORDS.search(name) or _UNIT_PER.search(name))


def is_named_as_a_label(name: str) -> bool:
    """Whether the name is that of a code, an amount or the like, and not of a time."""
    return not is_named_as_a_time(name) and any(map(_LABELS.fullmatch, words_in(name)[-1:]))


def words_in(name: str) -> list[str]:
    spaced = unicodedata.normalize("NFKC", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def clock_format_in(name: str) -> str | None:
    """The format of durations that a name gives: "ms" for `AHT (mm:ss)`, or "hm" or "hms"."""
    return next((form for form, pattern in _CLOCK_FORMATS.items() if pattern.search(name)), None)


def unit_in_name(name: str) -> str | None:
    """The unit with which a name ends, as in `duration_ms`, `Service (min)` or `waitSeconds`."""
    words = words_in(name)
    # A final "m", "d" or "day" is too often not a unit, and nor is a short word on its own, such as "min".
    known = words and words[-1] in SECONDS and words[-1] not in ("m", "d", "day")
    return words[-1] if known and (len(words) > 1 or len(words[0]) > 3) else None
