"""Every number that can leave a site: what it is, how it is computed, and how it is encoded."""
