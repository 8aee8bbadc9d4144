"""The parts of `read_table`."""
