"""The trustee's step: hold the rules against a sum, and open what passes."""
