"""The work of `read_counts`: picking its columns, and deciding whether a row is an interval or a customer."""

from typing import Any

from .._cells.kinds import DURATIONS, TIMES, TIMESTAMPS
from .._columns.candidates import holds_counts, holds_identifiers, offered, reference
from .._columns.opening import open_columns
from .._columns.picker import Picker, listed
from .._formats.sources import Sources
from .._options import Options
from .._unclear import unclear, with_every_problem
from .intervals import Intervals
from .spacing import looks_even


def read(source: Any, options: Options) -> dict[str, Any]:
    """The fields of `Counts`."""
    sources = Sources(source)
    return with_every_problem(lambda tried: _read(sources, tried), options)


def _read(sources: Sources, options: Options) -> dict[str, Any]:
    opened = open_columns(sources, options)
    picker, are_customers = opened.picker, "count" in options.ignored
    if opened.abandoned or picker.has("wait", "served_by"):
        if picker.has("count"):
            raise ValueError("`wait`, `served_by` and `abandoned` are for a log of customers, and not with `count`.")
        are_customers = True
    if picker.has("time"):
        picker.roles["arrival"] = picker.roles.pop("time")
    _choose(picker, with_counts=not are_customers, with_service="service" not in options.ignored)
    if picker.has_service() and not picker.has("count", "given") and "wait" not in options.ignored:
        picker.choose_start()
        picker.join_own_dates()
    reader = Intervals(opened)
    if picker.has("count") or are_customers:
        return reader.intervals() if picker.has("count") else reader.single_customers()

    # No column's name says whether a row is an interval or a customer, so the spacing of the times decides.
    may_be_counts = "service" in picker.picked and holds_counts(picker.table, picker.roles["service"])
    if may_be_counts and looks_even(reader.times.seconds[reader.keep]):
        picker.picked.remove("service")
        del picker.roles["service"]
    spare = [i for i in picker.free(("number",)) if i not in picker.named("server", ("number",))]
    spare = [i for i in spare if not holds_identifiers(picker.table, i)]
    names, remedy = listed(picker.table, spare), "If each row is one customer, give `count=False`."
    if picker.has("given") and len(spare) != 1:
        if spare:
            reader.notes.append(f"No counts were read. If one of {names} has them, give it as `count`.")
        return reader.intervals()
    if (spare or not picker.has_service()) and looks_even(reader.times.seconds[reader.keep]):
        if len(named := picker.named("other_count", ("number",))) == 1:
            picker.take("count", named[0])
            return Intervals(opened).intervals()
        if len(spare) != 1:
            likely = offered(picker.table, "count", spare)
            raise unclear(
                "The times are evenly spaced, as intervals are, but no one column holds counts: name it with "
                f"`count`. {remedy} The columns are {listed(picker.table)}.",
                count=reference(picker.table, likely[0]) if likely else False,
            )
        picker.take("count", spare[0])
        found = Intervals(opened).intervals()
        found["warnings"].append(f"The times are evenly spaced, so {names} was taken for counts. {remedy}")
        return found
    found = reader.single_customers()
    if spare:
        warning = f"Each row was taken for one customer. If {names} has counts, give it as `count`."
        found["notes" if picker.has_service() else "warnings"].append(warning)
    return found


def _choose(picker: Picker, with_counts: bool, with_service: bool) -> None:
    """Pick the columns that the user did not name."""
    roles = picker.roles
    if with_counts and (len(picker.free((*TIMES, "date"))) > 1 or "arrival" in roles):
        picker.by_name("count", ("number",))
    if "count" in roles:
        tallies = [i for i in picker.free(("number",)) if holds_counts(picker.table, i, roles["count"])]
        picker.kinds |= dict.fromkeys(tallies, "tally")  # so that they are not taken for times of any kind
    if with_service and not picker.has_service():
        if handling := picker.named("handling", DURATIONS):
            picker.take_only("service", handling)
        picker.by_name("service", DURATIONS)
        has_arrival = "arrival" in roles or picker.named("arrival", TIMES)
        if has_arrival and not picker.has("service", "count") and picker.named("service_start", TIMES):
            picker.by_name("service_end", TIMES)
    if with_service and "count" not in roles:
        picker.choose_waits_and_fallbacks()
    elif with_service and not picker.has_service() and len(others := picker.named("other_service", DURATIONS)) == 1:
        picker.take("service", others[0])
    picker.find_dates(has_service=True)
    picker.require_service_start()
    if not picker.has("arrival", "interarrival"):
        starts = picker.named("interval", TIMESTAMPS if picker.free(TIMESTAMPS) else TIMES)
        if len(starts) == 1 and not picker.named("arrival", TIMESTAMPS):
            picker.take("arrival", starts[0])
        else:
            picker.choose_arrivals()
    if not picker.has("arrival", "interarrival"):
        picker.take_only("arrival", picker.free(("clock",)) or picker.free(("date",)))
    if "arrival" in roles and (picker.kinds[roles["arrival"]] != "date" or picker.free(("clock",))):
        picker.join_date()
    if "arrival" in roles and picker.kinds[roles["arrival"]] == "number" and "arrival_date" not in roles:
        dates = picker.free(("date",))
        if len(dates) == 1 and picker.table.unit(roles["arrival"]):
            picker.take("arrival_date", dates[0])
