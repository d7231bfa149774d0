"""Reading what hospitals export, and checking it against the study."""
