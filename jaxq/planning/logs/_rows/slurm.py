"""Skipping the rows of Slurm's accounts that are not jobs which ran: job steps, and jobs that never started."""

import re

import numpy as np
import pandas as pd

from .._cells.numbers import example
from .._names import best_named, plain
from .rows import A_STEP, NEVER_RAN, Rows

_STEP = re.compile(r"(\d[\d_+]*)\.(batch|extern|interactive|\d+|\w*\+)")
_CUT = r"\d[\d_]*\+"  # An ID that is too long for its column ends with a plus sign.
_STEP_NAMES = ["batch", "extern", "interactive"]
# If this share of the rows with cut IDs look like steps of the row above, they are not all jobs.
_MANY_STEPS = 0.25


def drop_job_steps(rows: Rows) -> None:
    """Slurm lists a job, and then each of its steps with the same times."""
    for position in best_named("job", dict(enumerate(rows.table.names)))[:1]:
        if not rows.table.sample[position].str.fullmatch(f"{_STEP.pattern}|{_CUT}").any():
            continue
        ids = rows.table.load([position])[position]
        jobs = ids.map(lambda name: found[1] if (found := _STEP.fullmatch(name)) else None)
        rows.skip(jobs.isin(set(ids)).to_numpy(), A_STEP)
        if ids.str.fullmatch(_CUT).any():
            _drop_steps_with_cut_ids(rows, ids)


def _drop_steps_with_cut_ids(rows: Rows, ids: pd.Series) -> None:
    """A step's ID may be cut before its point. It then starts as the last whole ID does, or else cannot be told."""
    at = {plain(name): position for position, name in enumerate(rows.table.names)}
    known = [name for name in ("jobname", "submit", "start", "end", "elapsed") if name in at]
    cells = rows.table.load([at[name] for name in known])[[at[name] for name in known]].set_axis(known, axis=1)
    is_cut = ids.str.fullmatch(_CUT).to_numpy(bool)
    last_whole = ids.to_numpy()[np.maximum.accumulate(np.where(is_cut, 0, np.arange(len(ids))))]
    follows_its_job = [
        job.startswith(own[:-1]) and not job.endswith("+") for job, own in zip(last_whole, ids, strict=True)
    ]
    is_step = is_cut & follows_its_job
    if "jobname" in cells:
        is_step |= is_cut & cells["jobname"].isin(_STEP_NAMES).to_numpy()
    rows.skip(is_step, A_STEP)
    if not (unsure := is_cut & rows.keep).any():
        return
    repeats = ids == ids.shift()
    for name in [name for name in ("end", "elapsed") if name in cells][:1]:
        repeats &= cells[name] == cells[name].shift()
    if "submit" in cells and "start" in cells:  # A step is submitted as it starts.
        repeats &= cells["submit"] == cells["start"]
    message = (
        f"Job IDs such as {example(ids[unsure])} are cut short, so jobs cannot be told from their steps. Export them "
        "whole with `sacct -P`, or without the steps with `sacct -X`."
    )
    if repeats[unsure].mean() > _MANY_STEPS:
        raise ValueError(message)
    rows.warn(f"{message} Each such row was taken for a job.")


def drop_jobs_that_never_ran(rows: Rows, services: np.ndarray) -> None:
    names = dict(enumerate(rows.table.names))
    for position in best_named("state", names)[:1] if best_named("job", names) else ():
        states = rows.table.load([position])[position]
        rows.skip(states.str.match("PENDING|CANCELLED").to_numpy(bool) & ~(services > 0), NEVER_RAN)
