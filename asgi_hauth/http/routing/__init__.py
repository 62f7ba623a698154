"""What all adapters share: their Protocol, the registry, and ways to find annotations in an app."""
