"""A small company to try the library on."""
