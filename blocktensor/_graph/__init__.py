"""Recipes, and how they become a graph that fits in memory. It knows no product."""
