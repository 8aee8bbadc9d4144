"""Traces, pictures, pages and simulations of graphs and runs."""
