"""`site compare`: one hospital against a result, worked out at that hospital. Nothing leaves."""
