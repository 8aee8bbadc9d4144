"""Work on a sum of outer powers, such as a moment, from its vectors and without forming its blocks."""
