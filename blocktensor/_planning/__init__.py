"""From shapes to tasks, passes and a memory bound."""
