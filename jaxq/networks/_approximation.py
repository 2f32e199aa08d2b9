"""The warning that workflows and production lines share."""


class ApproximationWarning(UserWarning):
    """A workflow or a production line is of a kind for which a measure is known to be inaccurate.

    `simulate` gives the true values.
    """
