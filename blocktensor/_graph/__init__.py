"""Recipes, and how they become a graph and run. It knows no product."""
