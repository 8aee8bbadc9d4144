"""Cut a product into tasks, choose a schedule that fits, and emit it."""
