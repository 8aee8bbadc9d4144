"""The `blocktensor` command."""
