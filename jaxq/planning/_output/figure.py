"""The figure of any report."""

import io
import os
import warnings

from matplotlib.figure import Figure


class ReportFigure(Figure):
    """A figure that shows in a notebook, even where pyplot has never been started."""

    def write(self, file: str | os.PathLike[str] | io.BytesIO, format: str | None = None) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A column's name may be in any script.
            self.savefig(file, dpi=110, format=format)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.write(image, "png")
        return image.getvalue()
