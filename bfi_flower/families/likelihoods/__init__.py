"""The likelihoods that the families make of a table's rows, with their derivatives."""
