"""A plan's tables: the flow of patients, Table 1 and the life table."""
