"""What the steward's and the trustee's commands print, with the line breaks taken out."""

import re


def unwrapped(text):
    return re.sub(r"\n {4,}(\| )?", " ", text)


def details(consortium, site):
    return unwrapped(consortium.site("check", site, "--details").out)
