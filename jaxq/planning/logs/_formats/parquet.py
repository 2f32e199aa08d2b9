"""Reading a Parquet file."""

import io

import pandas as pd

from .table import Table, from_frame


def read_parquet(data: bytes) -> Table:
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except ImportError:
        raise ValueError("Reading Parquet needs pyarrow: pip install pyarrow.") from None
    except (ValueError, OSError, NotImplementedError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short: {str(error).splitlines()[0]}") from None
    return from_frame(frame)
