"""What may leave: the rules, the ledger and the approvals."""
