"""One folder for each method. Its `release` says what a site sends and what that exposes, and its
`estimate` makes the result of that. `recipe.py` says which methods a study uses.
"""
