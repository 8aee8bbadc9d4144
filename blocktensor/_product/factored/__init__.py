"""The factored method, which has a fixed schedule of its own."""
