"""The paper's method: each site sends its own fit, and the closed forms combine them."""
