from pathlib import Path

import pyreadstat
import pytest


@pytest.fixture(params=["frame", "csv", "semicolons", "xlsx", "parquet", "sav", "dta"])
def route(request):
    """Carries a table of text cells in by one of the ways in."""

    def carry(frame):
        path = Path(f"table.{request.param}")
        if request.param == "frame":
            return frame
        if request.param in ("csv", "semicolons"):
            frame.to_csv(path, sep="," if request.param == "csv" else ";", index=False)
        elif request.param == "xlsx":
            frame.to_excel(path, index=False)
        elif request.param == "parquet":
            frame.to_parquet(path)
        else:
            getattr(pyreadstat, f"write_{request.param}")(
                frame.astype(object).infer_objects(), str(path)
            )
        return path

    return carry
