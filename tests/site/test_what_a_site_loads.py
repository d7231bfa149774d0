"""A hospital runs as little of the package as it can."""

import subprocess
import sys

SERVE = """
import sys
import bfi_flower.cli.main, bfi_flower.flower.node
from bfi_flower import client_app
client_app("site.toml")
print(*sys.modules)
"""


def test_a_serving_site_loads_no_estimator_report_or_plot():
    run = subprocess.run([sys.executable, "-c", SERVE], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert {"bfi_flower.site.site", "bfi_flower.methods.polynomial.release"} <= loaded
    rooms = {"coordinator", "estimate", "formats", "report", "result", "trustee_fit"}
    assert not [
        x
        for x in loaded
        if x.startswith("bfi_flower")
        and rooms & {*x.split(".")[1:]}
        and not x.startswith("bfi_flower.cli")
    ]
    assert not loaded & {"matplotlib", "jinja2", "bfi_flower.trustee"}
