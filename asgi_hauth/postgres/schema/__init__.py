"""Installing our schema, and comparing it and the model with the catalog."""
