"""Refitting a student's layers to the outputs of a teacher's."""
