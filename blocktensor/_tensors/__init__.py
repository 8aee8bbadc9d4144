"""The tensor classes, and the ways to make one."""
