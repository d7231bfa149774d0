"""The study file, its formula, and the design matrix that they fix."""
