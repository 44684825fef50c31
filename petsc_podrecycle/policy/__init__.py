"""The decisions of `auto`. They rest on counts that all ranks share, never on the clock."""
