"""Subjects, objects, records and facts, and the decision made from them. Nothing here does I/O."""
