"""From a request to the endpoint that will serve it: one module per framework."""
