"""What a worker remembers, and how it knows that this is still true."""
