"""Reading and changing access, and the rules of delegation."""
