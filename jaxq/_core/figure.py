"""The Matplotlib figure that `plot` methods return."""

import io
import os
import warnings

from matplotlib.figure import Figure


class ReportFigure(Figure):
    """A figure that a notebook displays, even if pyplot has never been imported."""

    def write(self, file: str | os.PathLike[str] | io.BytesIO, format: str | None = None) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Glyph .* missing"
            )  # A column's name may use characters that the font lacks.
            self.savefig(file, dpi=110, format=format)

    def written_to(self, file: str | os.PathLike[str] | None) -> "ReportFigure":
        if file is not None:
            self.write(file)
        return self

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.write(image, "png")
        return image.getvalue()
