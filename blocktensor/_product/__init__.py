"""The main job: a tensor times matrices."""
