"""One request's way from the server to its handler, or to a refusal."""
