"""From sheets and label stores to the cells of a table. `collection` is where to start."""
