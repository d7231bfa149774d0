"""From the sites' fits to one posterior: closed forms, refinement and checks."""
