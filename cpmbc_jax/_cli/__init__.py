"""The `cpmbc` command."""
