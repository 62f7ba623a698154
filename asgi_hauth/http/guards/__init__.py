"""From a matched endpoint to an answer. Nothing here knows one framework from another."""
