"""Run a graph: in this process, or on a cluster."""
