"""Parsing dates in any format, and inferring the order of their fields and any missing year."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
from dateutil import parser

from .._unclear import unclear
from .numbers import example

MONTH = r"(?i:(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)\.?"
# A spreadsheet's serial days count from this origin. The range of serial days is that of the years 1980 to 2063.
SERIAL_ORIGIN, SERIALS = pd.Timestamp("1899-12-30"), (29_221, 60_000)
_PLAIN = r"^(\d{1,2})([-/. ])\s?(\d{1,2})[-/. ]\s?(\d{2}|\d{4})\.?$"
_YEARS = range(1678, 2262)  # which pandas can hold
# A date without a year is first put in this one, a leap year that no log has.
_NO_YEAR = 1680


def parse_dates(texts: pd.Series, name: str, order: str | None, columns: int = 1) -> tuple[pd.Series, list[str], bool]:
    """The dates, with NaT for what is unreadable; any warnings about them; and whether they have a year.

    `texts` may be several `columns` of the same rows, end to end.
    """
    distinct = texts[texts != ""].drop_duplicates()
    written, doubts = _with_lost_zeros(distinct, order)
    if not order:
        order, about_order = _likely_order(written, name)
        doubts += about_order
    read = pd.to_datetime(pd.Series([read_date(text, order) for text in written] + [None], dtype=object))
    doubts += _about_ignored_words(distinct, read.iloc[:-1])
    days = read.take(pd.Index(distinct, dtype=object).get_indexer(texts)).set_axis(texts.index)
    if not (read.dt.year == _NO_YEAR).any():
        return days, doubts, True
    if (read.dt.year > _NO_YEAR).any():  # Beside dates that have a year, one that lacks it is unreadable.
        return days.mask((days.dt.year == _NO_YEAR).to_numpy()), doubts, True
    days, about_years = _with_years(days, name, columns)
    return days, doubts + about_years, False


def _with_lost_zeros(texts: pd.Series, order: str | None) -> tuple[pd.Series, list[str]]:
    """Restore the leading zero of YYMMDD dates. Five digits may also be a serial day, unless `order` is given."""
    short = texts[texts.str.fullmatch(r"\d{5}")]
    if not len(short) or not all(read_date(f"0{text}", order or "ymd") for text in short):
        return texts, []
    if order or len(short) < len(texts) / 2 or not short.astype(int).between(*SERIALS).all():
        return texts.where(texts.str.len() != 5, "0" + texts), []
    warning = f'Dates such as {example(short)} were read as spreadsheet days. For YYMMDD, give `date_order="ymd"`.'
    return texts, [warning] if len(short) > 1 else []


def _about_ignored_words(texts: pd.Series, days: pd.Series) -> list[str]:
    """Warn if one date appears with two different words, which may be AM and PM in another language."""
    seen: dict[pd.Timestamp, str] = {}
    for position, (text, day) in enumerate(zip(texts, days, strict=True)):
        word = re.sub(r"[\W\d_]", "", text).casefold()
        if word and len(re.findall(r"\d+", text)) == 3 and not pd.isna(day) and seen.setdefault(day, word) != word:
            return [f"The word in {example(texts.iloc[position:])} was ignored. If it means AM or PM, write that."]
    return []


def read_date(text: str, order: str) -> datetime.datetime | None:
    numbers = re.findall(r"\d+", text)
    if text.isdigit():
        return _compact(text, order)
    if len(numbers) == 3 and len(numbers[0]) == 4:
        return _from_fields(numbers, "ymd")
    if len(numbers) == 3 and not re.search(rf"\d\W*{MONTH}\W*\d", text):
        return _from_fields(numbers, order)
    if len(numbers) == 2 and not re.search(MONTH, text):
        return _from_fields([*numbers, str(_NO_YEAR)], order.replace("y", "") + "y")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Parsed against two defaults, a text that lacks its day or month gives two answers.
            first, second = (
                parser.parse(text, default=datetime.datetime(_NO_YEAR, n, n), ignoretz=True, yearfirst=order == "ymd")
                for n in (1, 3)
            )
    except (ValueError, OverflowError):
        return None
    return first if first == second and first.year in _YEARS else None


def _from_fields(numbers: list[str], order: str) -> datetime.datetime | None:
    fields = dict(zip(order, numbers, strict=True))
    year = "%Y" if len(fields["y"]) == 4 else "%y"
    try:
        day = datetime.datetime.strptime("{y} {m} {d}".format(**fields), f"{year} %m %d")
    except ValueError:
        return None
    return day if day.year in _YEARS else None


def _compact(digits: str, order: str) -> datetime.datetime | None:
    """A date without separators, from which a spreadsheet may have taken a leading zero; or a serial day."""
    if len(digits) in (7, 8):
        digits = digits.zfill(8)
        year_last = None if order == "ymd" else _from_fields([digits[:2], digits[2:4], digits[4:]], order)
        return year_last or _from_fields([digits[:4], digits[4:6], digits[6:]], "ymd")
    if len(digits) == 5 and SERIALS[0] <= int(digits) <= SERIALS[1]:
        return (SERIAL_ORIGIN + pd.Timedelta(days=int(digits))).to_pydatetime()
    return _from_fields(re.findall("..", digits.zfill(6)), order) if len(digits) in (5, 6) else None


def _likely_order(distinct: pd.Series, name: str) -> tuple[str, list[str]]:
    """The order of day, month and year that reads the most dates, and a warning if another would do as well."""
    parts = distinct.str.extract(_PLAIN).dropna()
    if len(parts):
        return _plain_order(parts, distinct[distinct.str.match(_PLAIN)], name), []
    is_compact = len(distinct) > 0 and distinct.str.isdigit().mean() > 0.5
    if is_compact:
        orders = ["ymd", "dmy", "mdy"]
    elif distinct.str.contains(r"\d\.\d").any():
        orders = ["dmy", "mdy"]
    elif distinct.str.contains(r"(?<!\d)\d\d?[-/]\d").any() and not distinct.str.match(r"\D*\d{4}").all():
        orders = ["mdy", "dmy"]
    else:
        return "mdy", []
    readings = {order: [day for text in distinct if (day := read_date(text, order))] for order in orders}
    most = max(map(len, readings.values()))
    orders = [order for order in orders if len(readings[order]) == most]
    if most < 2 or all(readings[order] == readings[orders[0]] for order in orders):
        return orders[0], []
    if is_compact:
        orders.sort(key=lambda order: max(readings[order]) - min(readings[order]))
    warning = f"Dates such as {example(distinct)} were read as {orders[0]}, but could be {orders[1]}: see `date_order`."
    return orders[0], [] if orders == ["dmy", "mdy"] and not is_compact else [warning]


def _plain_order(parts: pd.DataFrame, texts: pd.Series, name: str) -> str:
    first, second, last = (parts[i].astype(int) for i in (0, 2, 3))
    day_first, month_first = (first > 12).any(), (second > 12).any()
    if (first > 31).all() and (last < 32).all():
        return "ymd"
    year_first = (last < 32).all() and last.nunique() > first.nunique() and not month_first
    if not year_first and day_first != month_first:
        return "dmy" if day_first else "mdy"
    if not year_first and not day_first and ((parts[1] == ".").all() or len(parts) == 1):
        return "dmy"  # Dates with dots are day first wherever they are used; with one date it makes no difference.

    def span(order: str) -> datetime.timedelta:
        days = [read_date(text, order) for text in texts]
        known = [day for day in days if day]
        return max(known) - min(known) if len(known) == len(days) else datetime.timedelta.max

    raise unclear(
        f"In column {name!r} it is not clear whether dates such as {example(texts)} give the day or the month first. "
        "Set `date_order` to dmy, mdy or ymd.",
        date_order=min(("dmy", "mdy", "ymd"), key=span),
    )


def _with_years(days: pd.Series, name: str, columns: int) -> tuple[pd.Series, list[str]]:
    """Give each date the year that brings it nearest to the previous row. Also returns any warnings."""
    numbers = days.dt.day_of_year.to_numpy(float).reshape(columns, -1)
    known, years = ~np.isnan(numbers[0]), np.zeros(numbers.shape)
    steps = np.diff(numbers[0, known])
    turns = np.append(0, -np.cumsum(np.round(steps / 366)))
    nearest = np.diff(numbers[0, known] + 366 * turns)
    is_ordered = min(np.sum(nearest < -7), np.sum(nearest > 7)) == 0
    is_brief, doubts = np.ptp(np.cumsum(np.append(0, nearest))) < 183, []
    # A file that goes from January straight to December has its parts out of order, or a very long break.
    if ((steps < 0).any() and (is_ordered or is_brief)) or (is_brief and (steps > 300).any()):
        years[0, known] = turns
        if not (steps < 0).any():
            doubts.append(f"The dates in {name!r} have no year, and December was put before January.")
    years[1:] = years[0] + np.nan_to_num(np.round((numbers[0] - numbers[1:]) / 366))
    leap_years = years[numbers == 60]
    if not len(leap_years) and (numbers == 59).any() and (numbers == 61).any():
        doubts.append(f"The dates in {name!r} have no year and no 29 February, so March follows the 28th.")
    years = years.ravel() + (2000 - leap_years[0] if len(leap_years) else 2001 - years.min())
    fields = {"year": years, "month": days.dt.month.to_numpy(float), "day": days.dt.day.to_numpy(float)}
    return pd.to_datetime(pd.DataFrame(fields), errors="coerce").set_axis(days.index), doubts
