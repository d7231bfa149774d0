"""Write anew each test vector whose numbers have changed, and say where they did."""

import os
import sys
from pathlib import Path

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
sys.path.append(str(Path(__file__).parents[1]))
from vector_helpers import FOLDER, STUDIES, differences, load, save, vector

for name in sys.argv[1:] or STUDIES:
    found = vector(name)
    changed = differences(found, load(name)) if (FOLDER / f"{name}.json").exists() else ["new"]
    if changed:
        save(name, found)
        print(f"{name}: {'; '.join(changed)}")
